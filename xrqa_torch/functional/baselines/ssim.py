"""SSIM, with its multi-scale and information-weighted forms, from piq."""

from xrqa_torch.functional.baselines.libraries import from_piq
from xrqa_torch.functional.registry import register_metric

register_metric(
    "ssim",
    summary="Structural similarity",
    higher_is_better=True,
    lowest=-1,
    highest=1,
    min_side=11,
    **from_piq("ssim"),
)
register_metric(
    "ms_ssim",
    summary="Multi-scale SSIM",
    higher_is_better=True,
    lowest=0,
    highest=1,
    min_side=161,
    **from_piq("multi_scale_ssim"),
)
register_metric(
    "iw_ssim",
    summary="Information-weighted SSIM",
    higher_is_better=True,
    lowest=0,
    highest=1,
    min_side=161,
    **from_piq("information_weighted_ssim"),
)
