"""Running an image network on clips."""

from collections.abc import Callable

import torch
from torch import Tensor

from xrqa_torch.functional.statistics import frames_per_chunk
from xrqa_torch.vision.numerics import unit_floats, working_dtype


def full_precision(device: torch.device) -> torch.autocast:
    return torch.autocast("cuda" if device.type == "cuda" else "cpu", enabled=False)


def frame_scores(score: Callable[..., Tensor], *clips: Tensor | None) -> Tensor:
    """[B, T] from checked clips [B, C, T, H, W]. `score` gets their frames as floats [N, C, H, W], outside autocast."""
    given = [clip for clip in clips if clip is not None]
    batch, _, frames, height, width = given[0].shape
    dtype, device = working_dtype(*given[:2]), given[0].device
    size, parts = frames_per_chunk(frames, batch * height * width, device), []
    with full_precision(device):
        for start in range(0, frames, size):
            images = (
                None
                if clip is None
                else unit_floats(clip[:, :, start : start + size].transpose(1, 2), dtype).flatten(0, 1)
                for clip in clips
            )
            parts.append(score(*images).unflatten(0, (batch, -1)))
    return torch.cat(parts, dim=1)
