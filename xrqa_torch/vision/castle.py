"""castleCSF: contrast sensitivity in luminance and in colour, for steady and for changing patterns.

Ashraf, Mantiuk, Chapiro and Wuerger, "castleCSF: A contrast sensitivity function of color, area, spatiotemporal
frequency, luminance and eccentricity", Journal of Vision 24(4), 2024. These are its four foveal mechanisms.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

# Sensitivity is that to a Gabor patch with a radius of 2°.
PATCH_AREA = math.pi * 2**2


class _Mechanism(NamedTuple):
    """A log-parabola in frequency, levelled off at `floor` below its peak, with Rovamo's summation over area."""

    bandwidth: float
    floor: float
    critical_area: float
    area_frequency: float

    def tuning(self, f: Tensor, peak: Tensor | float) -> Tensor:
        decades = torch.log10(f / peak)
        parabola = torch.exp(decades.square() * (-math.log(10) / 2**self.bandwidth))
        area = self.critical_area / (1 + (f / self.area_frequency).square())
        summed = (area / (1 + area / PATCH_AREA)).sqrt()
        return torch.where(decades < 0, parabola.clamp(min=self.floor), parabola) * summed * f


_SUSTAINED = _Mechanism(0.000213047, 0.899793, 157.103, 0.702338)
_RED_GREEN = _Mechanism(2.42104, 1, 2816.44, 0.0711058)
_YELLOW_VIOLET = _Mechanism(2.68197, 1, 2.82789e7, 0.000635093)
_TRANSIENT = _Mechanism(2.6761, 0.999759, 3.81611, 3.01389)

# The temporal frequency in Hz at which each steady mechanism, exp(−ω^β / σ), has half of its sensitivity.
HALF_SENSITIVITY_HZ = tuple(
    (sigma * math.log(2)) ** (1 / beta) for sigma, beta in ((10.5795, 1.3314), (16.4325, 1.15591), (7.15012, 0.969123))
)


def _rising(luminance: Tensor, top: float, knee: float, slope: float) -> Tensor:
    return top * torch.exp(-slope * torch.log1p(knee / luminance))


class CastleCSF(nn.Module):
    """Cycles per degree and cd/m², which broadcast to [...], to one over the contrast at threshold, [channels, ...].

    The channels are sustained luminance, red-green, yellow-violet and, if asked for, transient luminance at its peak.
    """

    def forward(self, f: Tensor, luminance: Tensor, transient: bool = True) -> Tensor:
        glare = -torch.expm1(-9.66862e9 * 5.58341e-7 / luminance)
        peak = _rising(luminance, 1.78119, 91.5718, 0.256682)
        channels = [
            _rising(luminance, 56.4947, 7.54726, 0.144532) * glare * _SUSTAINED.tuning(f, peak),
            _rising(luminance, 681.434, 38.0038, 0.480386) * _RED_GREEN.tuning(f, 0.0178364),
            _rising(luminance, 166.683, 62.8974, 0.41193) * _YELLOW_VIOLET.tuning(f, 0.00425753),
        ]
        if transient:
            channels.append(2748.09 * torch.exp(0.193434 * luminance.log()) * _TRANSIENT.tuning(f, 0.000316696))
        return torch.stack(channels)
