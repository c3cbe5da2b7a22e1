"""DSS, from piq."""

from xrqa_torch.functional.baselines.libraries import from_piq
from xrqa_torch.functional.registry import register_metric

register_metric(
    "dss", summary="DCT subband similarity", higher_is_better=True, lowest=-1, highest=1, min_side=32, **from_piq("dss")
)
