"""The views that cover a panorama, as clips. They are those of `simulation.viewport`, laid out once for all frames."""

import math
from collections.abc import Generator
from contextlib import closing
from dataclasses import replace

import torch
import torch.nn.functional as F

from xrqa_torch.media.clip import Clip
from xrqa_torch.media.frame import Frame
from xrqa_torch.vision.display import Display

Direction = tuple[float, float]
"""Yaw and pitch, in degrees."""

# The faces of a cube show every point of the sphere exactly once.
DIRECTIONS: tuple[Direction, ...] = ((0, 0), (90, 0), (180, 0), (-90, 0), (0, 90), (0, -90))
FOV = 90


def viewport_side(display: Display) -> int:
    """A viewport's pixels are as large as the display's own."""
    return 2 * max(1, round(1 / display.pixel_pitch))


class Viewport:
    """One face of the cube, in panoramas of the size of `like`."""

    def __init__(self, direction: Direction, display: Display, like: Clip) -> None:
        self._side = side = viewport_side(display)
        rows, needed = max(like.height, like.width // 2), math.ceil(math.pi * side / 2)
        self._size = like.height, like.width
        if needed < rows / 1.5:
            # A view that is coarser than the panorama would alias.
            self._size = min(needed, like.height), min(2 * needed, like.width)
        yaw, pitch = map(math.radians, direction)
        right = (torch.arange(side, dtype=torch.float32) - (side - 1) / 2) * 2 / side
        down = right[:, None]
        up, ahead = math.sin(pitch) - math.cos(pitch) * down, math.cos(pitch) + math.sin(pitch) * down
        longitude = (torch.atan2(right, ahead) + yaw + math.pi) % (2 * math.pi) - math.pi
        latitude = torch.atan2(up, torch.hypot(right, ahead))
        width = self._size[1]
        self._grid = torch.stack([longitude * (width / (width + 2) / math.pi), latitude * (-2 / math.pi)], dim=-1)[None]

    def _view(self, frame: Frame) -> Frame:
        pixels = frame.rgb()[None]
        if pixels.shape[-2:] != self._size:
            pixels = F.interpolate(pixels, self._size, mode="bilinear", antialias=True)
        # One column from the other side at each end closes the seam.
        wrapped = torch.cat([pixels[..., -1:], pixels, pixels[..., :1]], dim=-1)
        view = F.grid_sample(wrapped, self._grid, padding_mode="border", align_corners=False)
        return Frame.from_rgb(view[0].clamp_(0, 1).numpy(), frame.time)

    def of(self, clip: Clip) -> Clip:
        def frames() -> Generator[Frame, None, None]:
            with closing(clip.frames):
                yield from map(self._view, clip.frames)

        return replace(clip, width=self._side, height=self._side, frames=frames())
