"""VSI, from piq."""

from xrqa_torch.functional.baselines.libraries import from_piq
from xrqa_torch.functional.registry import register_metric

register_metric(
    "vsi",
    summary="Visual saliency-induced index",
    higher_is_better=True,
    lowest=0,
    highest=1,
    min_side=8,
    **from_piq("vsi"),
)
