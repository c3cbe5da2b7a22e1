"""PAMSE, the mean squared error after a slight blur."""

from xrqa_torch.functional.registry import register_metric
from xrqa_torch.models.classical import pamse

register_metric(
    "pamse",
    pamse,
    summary="MSE of the blurred grey error, in 8-bit steps",
    higher_is_better=False,
    lowest=0,
    highest=255**2,
    min_side=7,
)
