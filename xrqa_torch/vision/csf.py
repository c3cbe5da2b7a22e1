"""The foveated spatio-temporal contrast sensitivity function of FovVideoVDP.

Mantiuk et al., "FovVideoVDP: A visible difference predictor for wide field-of-view video", ACM TOG 40(4), 2021.
"""

import math

import torch
from torch import Tensor, nn

FREQUENCY_RANGE = (1 / 16, 64.0)
LUMINANCE_RANGE = (0.001, 10_000.0)
WIDEST_ECCENTRICITY = 120.0
MAGNIFICATION_DEGREES, MAGNIFICATION_EXPONENT = 3.67, 0.604562
LOWEST_SENSITIVITY = 1e-4


def cortical_frequency(frequency: Tensor, eccentricity: Tensor) -> Tensor:
    """The frequency that is as hard to see in the fovea as `frequency` is at this eccentricity."""
    shrink = 1 + eccentricity.clamp(max=WIDEST_ECCENTRICITY) / MAGNIFICATION_DEGREES
    return frequency.clamp(*FREQUENCY_RANGE) * shrink**MAGNIFICATION_EXPONENT


def _spread(f: Tensor, exponent: float, critical_area: float) -> Tensor:
    """The share of a mechanism's squared sensitivity that a stimulus of 1.5 cycles' radius reaches."""
    area = math.pi * (1.5 / f) ** 2
    summed = area**exponent * f**2
    return summed / (critical_area + 0.65 * area + summed)


def _tuning(decades: Tensor, bandwidth: float) -> Tensor:
    """The log of the squared log-parabola, this many decades from its peak."""
    return decades.square() * (-2 * math.log(10) / 2 ** (bandwidth - 1))


def static_sensitivity(f: Tensor, luminance: Tensor) -> Tensor:
    """The root of the sum of three mechanisms' squares, at cortical frequency `f`."""
    inverse = 1 / (1.05103 * luminance.clamp(*LUMINANCE_RANGE))
    log_f = torch.log10(f)

    decades = log_f - math.log10(2.3021) + (0.186215 / math.log(10)) * torch.log1p(3317.45 * inverse)
    saturation = torch.expm1(-7.77919e-5 * torch.log1p(895943 * inverse))
    log_gain = _tuning(decades, 1.07516) - 2 * 0.320031 * torch.log1p(6.2726 * inverse)
    squared = (1.25886 * 356404) ** 2 * _spread(f, 1.1107, 52.9768) * saturation.square() * log_gain.exp()

    for gain, knee, slope, peak, bandwidth, exponent, critical_area in (
        (0.06546 * 423.978, 15.4032, 0.50343, 0.122699, 2.70669, 1.72903, 1.38437),
        (0.16614 * 11811.9, 196.342, 0.339396, 7.1099e-8, 5.3416, 1.47263, 0.282573),
    ):
        low_pass = _tuning((log_f - math.log10(peak)).clamp(min=0), bandwidth).exp()
        by_luminance = torch.exp(-2 * slope * torch.log1p(knee * inverse))
        squared = squared + gain**2 * low_pass * _spread(f, exponent, critical_area) * by_luminance
    return squared.sqrt()


def _velocity_sensitivity(f: Tensor, hz: float) -> Tensor:
    speed = 0.7986 * (hz / f).clamp(min=0.1)
    gain = (6.1 + 7.3 * torch.log10(speed / 3).abs() ** 3) * 0.6329 * 0.8404 * speed
    return gain * (2 * math.pi * 0.8404 * f) ** 2 * torch.exp(-4 * math.pi * 0.8404 * f * (speed + 2) / 45.9)


def temporal_gain(f: Tensor, hz: float) -> Tensor:
    """Sensitivity at `hz` relative to the static one, from the spatio-velocity CSF."""
    return _velocity_sensitivity(f, hz) / (_velocity_sensitivity(f, 0.0) + 1e-5)


class ContrastSensitivity(nn.Module):
    """One over the contrast at threshold, for each of the temporal frequencies `hz`."""

    def __init__(self, hz: tuple[float, ...] = (0.0,)) -> None:
        super().__init__()
        self.hz = hz

    def forward(self, frequency: Tensor, luminance: Tensor, eccentricity: Tensor) -> Tensor:
        """Cycles per degree, cd/m² and degrees, which broadcast to [...], to sensitivity [len(hz), ...]."""
        f = cortical_frequency(frequency, eccentricity)
        static = static_sensitivity(f, luminance)
        return torch.stack([static * temporal_gain(f, hz) for hz in self.hz]).clamp(min=LOWEST_SENSITIVITY)
