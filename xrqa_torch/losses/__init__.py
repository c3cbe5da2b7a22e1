"""Modules to minimise."""

from xrqa_torch.losses.cfiqa import ARIQALoss, CFIQALoss
from xrqa_torch.losses.coniqa import ConIQALoss
from xrqa_torch.losses.perceptual import PerceptualLoss

__all__ = ["ARIQALoss", "CFIQALoss", "ConIQALoss", "PerceptualLoss"]
