"""The torchmetrics classes."""

from xrqa_torch.metrics.band_metrics import FovVideoVDP, HoloQA

__all__ = ["FovVideoVDP", "HoloQA"]
