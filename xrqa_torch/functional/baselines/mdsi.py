"""MDSI, from piq."""

from xrqa_torch.functional.baselines.libraries import from_piq
from xrqa_torch.functional.registry import register_metric

register_metric(
    "mdsi", summary="Mean deviation similarity index", higher_is_better=False, lowest=0, min_side=4, **from_piq("mdsi")
)
