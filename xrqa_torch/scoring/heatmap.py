"""A heat map of the local score, over the test image or video."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from matplotlib import colormaps
from PIL import Image, ImageDraw, ImageFont
from torch import Tensor

from xrqa_torch.files import PathLike
from xrqa_torch.functional.registry import MetricInfo, find_metric
from xrqa_torch.media.clip import Progress
from xrqa_torch.media.writing import write_pictures
from xrqa_torch.scoring.sources import AlignedClips
from xrqa_torch.vision.photometry import luminance

_PALETTE = torch.tensor(colormaps["turbo"](np.linspace(0.15, 1, 256))[:, :3], dtype=torch.float32)
_NARROWEST = 256


def overlay(frame: Tensor, loss: Tensor) -> Tensor:
    """`frame` [3, H, W] in grey, under a colour that grows more opaque with `loss` [H, W], 0 to 1."""
    loss = loss.clamp(0, 1).cpu()
    grey = luminance(frame[None].cpu())
    # The colour takes the picture's shading, so that the picture shows even where all of it is damaged.
    tinted = _PALETTE[(loss * 255).long()].permute(2, 0, 1) * (0.35 + 0.85 * grey)
    return (0.05 + 0.8 * grey).lerp(tinted, 0.8 * (3 * loss).clamp(max=1))


def _legend(info: MetricInfo, best: float, width: int) -> Tensor:
    """[3, h, width]: the scale, which is the same in every frame and file, so that maps can be compared."""
    line = 2 * max(7, width // 80)
    bar = overlay(torch.full((3, line, width), 0.5), torch.linspace(0, 1, width).expand(line, -1))
    labels = Image.new("RGB", (width, line + 4))
    draw, font = ImageDraw.Draw(labels), ImageFont.load_default(line - 2)
    texts = f"{best:g}", f"local {info.name} score", "0"
    for text, x, anchor in zip(texts, (3, width / 2, width - 3), ("lm", "mm", "rm"), strict=True):
        draw.text((x, line / 2 + 2), text, font=font, anchor=anchor)
    return torch.cat([bar, torch.tensor(np.asarray(labels)).permute(2, 0, 1) / 255], dim=1)


@torch.no_grad()
def frame_maps(pair: AlignedClips, metric: str, progress: Progress | None = None) -> Iterator[tuple[Tensor, Tensor]]:
    """Each test frame [3, H, W] of two open files, or its region, with its map [H, W]."""
    scorer: Any = pair.plan.predictors[metric].scorer(pair.viewing)
    for chunk in pair.chunks(progress):
        yield from zip((frame.rgb() for frame in chunk.windowed.test), scorer.maps(chunk), strict=True)


def write_heatmap(path: PathLike, pair: AlignedClips, metric: str, progress: Progress | None = None) -> None:
    """An image for a pair of images, and a video for videos: the frame or its region, with the scale beneath it."""
    info = find_metric(metric)
    assert info.highest is not None
    best = info.highest
    # Small frames are enlarged, so that the scale can be read.
    zoom = -(-_NARROWEST // pair.viewing.size[1])
    legend = _legend(info, best, zoom * pair.viewing.size[1])
    pictures: Iterable[Tensor] = (
        torch.cat([F.interpolate(overlay(frame, 1 - local / best)[None], scale_factor=zoom)[0], legend], dim=1)
        for frame, local in frame_maps(pair, metric, progress)
    )
    write_pictures(path, pictures, pair.viewing.fps)
