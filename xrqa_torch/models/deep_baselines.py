"""LPIPS from torchmetrics, on weights that `weights.py` finds."""

from pathlib import Path

import torch
from torch import nn

from xrqa_torch.models.weights import find_weights, load_into

_LPIPS_NAMES = {"alexnet": "alex", "vgg16": "vgg"}


def imagenet_weights(backbone: str) -> Path:
    """torchvision's original ImageNet weights, which the published metrics were calibrated on."""
    from torchvision.models import get_model_weights

    return find_weights(backbone, get_model_weights(backbone)["IMAGENET1K_V1"].url)


def build_lpips(backbone: str, weights: Path) -> nn.Module:
    """Call it with `(x, y, normalize=True)` for images in 0..1."""
    from torchmetrics.functional.image.lpips import _LPIPS

    # Building draws random weights, which must not move the caller's generator.
    with torch.random.fork_rng(devices=[]):
        network = _LPIPS(net=_LPIPS_NAMES[backbone], pnet_rand=True)  # type: ignore[arg-type]
    layers = nn.ModuleDict({name: layer for part in network.net.children() for name, layer in part.named_children()})
    load_into(layers, weights, prefix="features.")
    return network.eval().requires_grad_(False)
