"""Modules to minimise."""

from xrqa_torch.losses.coniqa import ConIQALoss
from xrqa_torch.losses.perceptual import PerceptualLoss

__all__ = ["ConIQALoss", "PerceptualLoss"]
