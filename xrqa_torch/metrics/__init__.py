"""The torchmetrics classes."""

from xrqa_torch.metrics.band_metrics import HoloQA

__all__ = ["HoloQA"]
