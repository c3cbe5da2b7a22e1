"""Modules to minimise."""

from xrqa_torch.losses.perceptual import PerceptualLoss

__all__ = ["PerceptualLoss"]
