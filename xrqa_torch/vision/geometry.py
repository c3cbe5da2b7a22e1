"""Where each sample of a frame is seen: its local resolution, and its distance from the gaze."""

import math

import torch
from torch import Tensor, nn

from xrqa_torch.vision.display import DEFAULT_DISPLAY, Display, DisplayLike
from xrqa_torch.vision.numerics import safe_pow

_WIDEST_ANGLE = 89.9


class Geometry(nn.Module):
    """Viewing angles for a frame centred on the display, one frame pixel to one display pixel.

    Positions are (x, y) in frame pixels from the top left corner, so the centre is (W / 2, H / 2).
    """

    def __init__(self, display: DisplayLike = DEFAULT_DISPLAY) -> None:
        super().__init__()
        self.display = Display.load(display)

    def angle(self, position: Tensor, frame_pixels: int) -> Tensor:
        """Degrees from the centre, for positions along an axis of `frame_pixels`."""
        return torch.rad2deg(torch.atan((position - frame_pixels / 2) * self.display.pixel_pitch))

    def sample_angles(self, samples: int, frame_pixels: int, like: Tensor) -> Tensor:
        """[samples] degrees, for a pyramid level that covers the axis with this many samples."""
        index = torch.arange(samples, dtype=like.dtype, device=like.device)
        return self.angle((index + 0.5) * (frame_pixels / samples), frame_pixels)

    def local_ppd(self, x_angles: Tensor, y_angles: Tensor) -> Tensor:
        """[h, w] pixels per degree (eq. 4 of HoloQA), which grow towards the edge."""
        angle = torch.deg2rad(torch.hypot(x_angles, y_angles[:, None]).clamp(max=_WIDEST_ANGLE))
        half_pixel = math.radians(0.5 / self.display.ppd)
        # (tan(a + δ) − tan a) / tan δ, without the subtraction, which cancels in float32.
        return self.display.ppd * math.cos(half_pixel) / (torch.cos(angle) * torch.cos(angle + half_pixel))

    def forward(self, band: Tensor, frame_size: tuple[int, int], gaze: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Pixels per degree [h, w] and eccentricity in degrees [..., h, w] at the samples of `band` [..., h, w].

        `frame_size` is (H, W), and `gaze` is [..., 2], or None for the centre.
        """
        height, width = frame_size
        x = self.sample_angles(band.shape[-1], width, band)
        y = self.sample_angles(band.shape[-2], height, band)
        ppd = self.local_ppd(x, y)
        if gaze is not None:
            x, y = x - self.angle(gaze[..., :1], width), y - self.angle(gaze[..., 1:], height)
        return ppd, safe_pow(x[..., None, :].square() + y[..., :, None].square(), 0.5)
