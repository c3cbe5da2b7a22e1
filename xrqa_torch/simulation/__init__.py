"""Content to try the metrics and losses on: holograms, and distortions of video."""

from xrqa_torch.simulation.deepcgh import DeepCGH
from xrqa_torch.simulation.holograms import gerchberg_saxton, optimise_hologram, reconstruct
from xrqa_torch.simulation.optics import AngularSpectrum, FourierPropagation, quantise_phase

__all__ = [
    "AngularSpectrum",
    "DeepCGH",
    "FourierPropagation",
    "gerchberg_saxton",
    "optimise_hologram",
    "quantise_phase",
    "reconstruct",
]
