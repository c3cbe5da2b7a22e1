"""Where it looks wrong: a metric's score at every pixel."""

from collections.abc import Iterator

import torch
from torch import Tensor

from xrqa_torch.errors import InputError
from xrqa_torch.functional.catalogue import METRICS, find_metric
from xrqa_torch.functional.inputs import Gaze
from xrqa_torch.functional.opened import Opened, Progress
from xrqa_torch.functional.statistics import prepare
from xrqa_torch.models.band_metric import BandMetric
from xrqa_torch.models.holoqa.model import DefaultScoreModel, HoloQAModel
from xrqa_torch.models.streams import ModuleStream
from xrqa_torch.vision.display import DEFAULT_DISPLAY, DisplayLike
from xrqa_torch.vision.numerics import unit_floats


def mapping_model(metric: str) -> type[BandMetric]:
    if (model := find_metric(metric).band_model) is None:
        choices = ", ".join(name for name, info in METRICS.items() if info.band_model)
        raise InputError(f"{metric} has no map; these have: {choices}")
    return DefaultScoreModel if model is HoloQAModel else model


def quality_map(
    preds: Tensor,
    target: Tensor,
    fps: float = 30,
    display: DisplayLike = DEFAULT_DISPLAY,
    foveated: bool | None = None,
    gaze: Gaze = None,
    *,
    metric: str = "holoqa",
    validate_args: bool = True,
) -> Tensor:
    """At each pixel, what the frame would score if it differed everywhere as it does there. Arguments as `holoqa`.

    The result is [B, H, W] for images and [B, T, H, W] for videos, on the scale of `metric`: "holoqa" or "fovvideovdp".
    It is differentiable. The score is not its mean, since the metrics pool before they compress.
    """
    model, inputs = prepare(mapping_model(metric), preds, target, fps, display, foveated, gaze, validate_args)
    stream = ModuleStream(model)
    maps = torch.cat([model.local_scores(stream.signals(*chunk)) for chunk in inputs.chunks()], dim=1)
    return maps if preds.ndim == 5 else maps[:, 0]


@torch.no_grad()
def frame_maps(pair: Opened, metric: str, progress: Progress | None = None) -> Iterator[tuple[Tensor, Tensor]]:
    """Each test frame [3, H, W] of two open files, or its region, with its map [H, W]."""
    model = pair.viewing.build(mapping_model(metric))
    stream = ModuleStream(model)
    for chunk in pair.chunks(progress):
        for part in chunk.parts():
            test, _ = part.windowed(unit_floats)
            yield from zip(test[0].unbind(1), model.local_scores(stream.signals(*part))[0], strict=True)
