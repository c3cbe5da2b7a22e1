"""The baselines on tensors."""

import torch
from torch import Tensor

from xrqa_torch.errors import InputError
from xrqa_torch.functional.catalogue import find_metric
from xrqa_torch.functional.inputs import as_clips
from xrqa_torch.functional.recipe import resolve_recipe
from xrqa_torch.functional.scorers import Chunk, Viewing
from xrqa_torch.media.frame import Frame
from xrqa_torch.tensor_checks import check_min_side
from xrqa_torch.vision.numerics import unit_floats, working_dtype


@torch.no_grad()
def baseline(preds: Tensor, target: Tensor, metric: str) -> Tensor:
    """A baseline by name, such as "ssim" or "vmaf": [B], as `xrqa score` gives it for the same pixels.

    It is for comparison, not for training: it has no gradient, works in float32, and clips overshoot. A pair on which
    the metric is undefined, as some are on flat images, is an `InputError`.
    """
    info = find_metric(metric)
    if info.band_model is not None:
        raise InputError(f"{info.name} is no baseline; it models the display, and has a function of its own")
    clips = as_clips(preds, target, validate_args=True)
    height, width = preds.shape[-2:]
    check_min_side(height, width, info.min_side)
    info.source()
    viewing = Viewing((height, width), (height, width), None, resolve_recipe(), False, preds.device)
    scores = []
    with torch.autocast(preds.device.type, enabled=False):
        for pair in zip(*clips, strict=True):
            scorer = info.scorer(viewing)
            for frames in zip(*(clip.unbind(1) for clip in pair), strict=True):
                test, reference = ([Frame.from_rgb(unit_floats(frame).numpy(force=True))] for frame in frames)
                scorer.push(Chunk(test, reference, None, preds.device))
            scores.append(scorer.finish().score)
    return torch.tensor(scores, dtype=working_dtype(preds, target), device=preds.device)
