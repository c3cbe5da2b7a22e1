"""SSIM, FSIM and GMSM pooled by the reference's saliency, as in the CFIQA paper."""

from collections.abc import Callable
from functools import partial

from torch import Tensor

from xrqa_torch.functional.baselines.libraries import library_source
from xrqa_torch.functional.registry import register_metric
from xrqa_torch.functional.saliency import maps_from_pictures
from xrqa_torch.models import classical
from xrqa_torch.models.saliency import SpectralSaliency


def _pooled(metric: Callable[..., Tensor], preds: Tensor, target: Tensor, saliency: Tensor | None) -> Tensor:
    """Without a given map, the built-in predictor makes one."""
    maps = None if saliency is None else maps_from_pictures(saliency[:, :, None])
    return metric(preds, target, SpectralSaliency()(target) if maps is None else maps[:, :, 0])


for name, metric, package, lowest, min_side in (
    ("ssim", classical.salient_ssim, "torchmetrics", -1, 11),
    ("fsim", classical.salient_fsim, "piq", 0, 8),
    ("gmsm", classical.salient_gmsm, None, 0, 4),
):
    register_metric(
        f"{name}_saliency",
        partial(_pooled, metric),
        summary=f"{name.upper()} of the grey images, weighted by saliency",
        higher_is_better=True,
        lowest=lowest,
        highest=1,
        min_side=min_side,
        takes=["saliency"],
        settings=partial(library_source, package) if package else None,
        general=False,
    )
