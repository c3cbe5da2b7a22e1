"""The deviation (GMSD, from piq) and the mean (GMSM) of the gradient magnitude similarity."""

from xrqa_torch.functional.baselines.libraries import from_piq
from xrqa_torch.functional.registry import register_metric
from xrqa_torch.models.classical import gmsm

register_metric(
    "gmsd",
    summary="Gradient magnitude similarity deviation",
    higher_is_better=False,
    lowest=0,
    highest=0.5,
    min_side=4,
    **from_piq("gmsd"),
)
register_metric(
    "gmsm", gmsm, summary="Gradient magnitude similarity mean", higher_is_better=True, lowest=0, highest=1, min_side=4
)
