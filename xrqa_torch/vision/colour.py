"""Mean level and colour at low resolution: what the luminance bands cannot see."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from xrqa_torch.vision.numerics import mix_channels
from xrqa_torch.vision.photometry import luminance

CELL_PIXELS = 16

# BT.709 to CIE X and Z, each divided by its value for D65 white.
_X_WEIGHTS = (0.4339499, 0.3762098, 0.1898403)
_Z_WEIGHTS = (0.0177566, 0.1094680, 0.8727754)
_KNEE = 6 / 29


def cell_means(light: Tensor) -> Tensor:
    """[B, C, T, H, W] to the means of cells of 16×16 pixels. A cell cut by the edge is the mean of what it holds."""
    return F.avg_pool2d(light.flatten(1, 2), CELL_PIXELS, ceil_mode=True).unflatten(1, light.shape[1:3])


def _compress(x: Tensor) -> Tensor:
    return torch.where(x > _KNEE**3, x.clamp(min=_KNEE**3) ** (1 / 3), x / (3 * _KNEE**2) + 4 / 29)


def cielab(light: Tensor) -> Tensor:
    """Linear BT.709 light [B, C, ...], with white at 1, to CIELAB [B, 3, ...]."""
    y = _compress(luminance(light))
    grey = light.shape[1] == 1
    x, z = (y if grey else _compress(mix_channels(light, weights)) for weights in (_X_WEIGHTS, _Z_WEIGHTS))
    return torch.stack([116 * y - 16, 500 * (x - y), 200 * (y - z)], dim=1)


class ColourDifference(nn.Module):
    """Two sets of cells [B, C, T, h, w] in cd/m² to [B, T, h, w, 2]: ΔL*² and Δa*² + Δb*², for a white of `peak`."""

    def __init__(self, peak: float) -> None:
        super().__init__()
        self.peak = peak

    def forward(self, test: Tensor, reference: Tensor) -> Tensor:
        lightness, a, b = (cielab(test / self.peak) - cielab(reference / self.peak)).square().unbind(1)
        return torch.stack([lightness, a + b], dim=-1)
