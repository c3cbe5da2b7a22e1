"""HaarPSI, from piq."""

from xrqa_torch.functional.baselines.libraries import from_piq
from xrqa_torch.functional.registry import register_metric

register_metric(
    "haarpsi",
    summary="Haar wavelet perceptual similarity",
    higher_is_better=True,
    lowest=0,
    highest=1,
    min_side=16,
    **from_piq("haarpsi"),
)
