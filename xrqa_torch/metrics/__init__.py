"""The torchmetrics classes."""

from xrqa_torch.metrics.band_metrics import FovVideoVDP, HoloQA
from xrqa_torch.metrics.learned import ConIQA

__all__ = ["ConIQA", "FovVideoVDP", "HoloQA"]
