"""VIF in the pixel domain, from piq. A test with more contrast than its reference can score above 1."""

from xrqa_torch.functional.baselines.libraries import from_piq
from xrqa_torch.functional.registry import register_metric

register_metric(
    "vifp",
    summary="Visual information fidelity, in pixels",
    higher_is_better=True,
    lowest=0,
    min_side=41,
    best=1,
    **from_piq("vif_p"),
)
