"""LPIPS and DISTS from torchmetrics, on weights that `weights.py` finds."""

from pathlib import Path
from types import SimpleNamespace
from unittest.mock import patch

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


def build_dists(weights: Path) -> nn.Module:
    """Call it with `(x, y)` for images in 0..1. `weights` are VGG-16's."""
    from torchmetrics.functional.image import dists
    from torchvision.models import vgg

    with torch.random.fork_rng(devices=[]):
        trunk = SimpleNamespace(features=vgg.make_layers(vgg.cfgs["D"]))
        load_into(trunk.features, weights, prefix="features.")
        # The constructor takes no weights, and would download its own.
        with patch.object(dists, "vgg16", return_value=trunk):
            return dists.DISTSNetwork().eval().requires_grad_(False)
