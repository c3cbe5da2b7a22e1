"""From a file's own colours to the values that make the display show them."""

import numpy as np
import torch
from torch import Tensor

from xrqa_torch.vision.display import Display
from xrqa_torch.vision.numerics import mix_channels
from xrqa_torch.vision.photometry import linear_to_pq, linear_to_srgb
from xrqa_torch.vision.primaries import PRIMARIES, Primaries, conversion

# Files store chromaticities with few digits.
_SAME_CHROMATICITY = 0.002


def same_primaries(first: Primaries, second: Primaries) -> bool:
    return bool(np.allclose(first, second, rtol=0, atol=_SAME_CHROMATICITY))


def shown_primaries(display: Display | None) -> Primaries:
    """Without a display, files are read for an sRGB one."""
    return PRIMARIES["bt709" if display is None else display.gamut]


def in_shown_primaries(light: Tensor, primaries: Primaries, display: Display | None) -> Tensor:
    """Linear RGB [3, H, W]. What the display cannot show comes out below 0 or above white."""
    if same_primaries(primaries, shown := shown_primaries(display)):
        return light
    return torch.cat([mix_channels(light[None], tuple(row)) for row in conversion(primaries, shown).tolist()])


def encode_light(light: Tensor, primaries: Primaries, display: Display | None) -> Tensor:
    """Linear RGB [3, H, W], with the display's white at 1, to PQ for a PQ display and to sRGB's curve for any other.

    Each channel is clipped to what the display can show.
    """
    shown = in_shown_primaries(light, primaries, display).clamp(0, 1)
    return linear_to_pq(shown * display.peak) if display and display.transfer == "pq" else linear_to_srgb(shown)
