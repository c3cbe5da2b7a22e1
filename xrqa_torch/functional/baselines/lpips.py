"""LPIPS 0.1 on AlexNet, from torchmetrics."""

from functools import partial

from torch import Tensor

from xrqa_torch.functional.baselines.libraries import library_source
from xrqa_torch.functional.registry import register_metric
from xrqa_torch.models.deep_baselines import build_lpips
from xrqa_torch.models.weights import frozen_network, torchvision_weights


def lpips(preds: Tensor, target: Tensor) -> Tensor:
    return frozen_network(build_lpips, torchvision_weights("alexnet"), preds.device)(preds, target, normalize=True)


register_metric(
    "lpips",
    lpips,
    summary="LPIPS 0.1 on AlexNet",
    higher_is_better=False,
    lowest=0,
    min_side=31,
    settings=partial(library_source, "torchmetrics", "alexnet"),
    needs="alexnet weights",
)
