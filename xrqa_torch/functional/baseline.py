"""The baselines on tensors."""

import torch
import torch.nn.functional as F
from torch import Tensor

from xrqa_torch.errors import InputError
from xrqa_torch.functional.inputs import as_clips
from xrqa_torch.functional.layout import Pixels, as_companion, as_pair
from xrqa_torch.functional.reduction import Reduction, reduced
from xrqa_torch.functional.registry import find_metric
from xrqa_torch.functional.saliency import Saliency, split_saliency
from xrqa_torch.functional.streaming import Chunk, Viewing
from xrqa_torch.media.frame import Frame
from xrqa_torch.tensor_checks import check_min_side
from xrqa_torch.vision.numerics import unit_floats, working_dtype


@torch.no_grad()
def baseline(
    preds: Pixels,
    target: Pixels,
    metric: str,
    *,
    saliency: Saliency = None,
    reduction: Reduction = "none",
    dim_order: str | None = None,
) -> Tensor:
    """A baseline by name, such as "ssim", "vmaf" or your own: [B], as `xrqa score` gives it for the same pixels.

    It is for comparison, not for training: it has no gradient, works in float32, and clips overshoot. A pair on which
    the metric is undefined, as some are on flat images, is an `InputError`. Those that end in "_saliency" take
    `saliency` as `cfiqa` does, and by default use the built-in predictor. The other arguments are as for `holoqa`.
    """
    info = find_metric(metric)
    if {"display", "model"} & set(info.takes):
        raise InputError(f"{info.name} is no baseline; call its own function, or score_files")
    if saliency is False or (saliency is not None and "saliency" not in info.takes):
        raise InputError("saliency goes with ssim_saliency, fsim_saliency and gmsm_saliency, which always need it")
    preds, target = as_pair(preds, target, dim_order)
    saliency = as_companion("saliency", saliency, dim_order, preds)
    clips: tuple[Tensor, ...] = as_clips(preds, target, validate_args=True)
    height, width = preds.shape[-2:]
    check_min_side(height, width, info.min_side)
    predictor, viewing = info.prepare(), Viewing((height, width), (height, width), None, preds.device)
    maps, predict = split_saliency(None if saliency is True else saliency, clips[0], validate_args=True)
    if predict is not None:
        maps = torch.stack([predict(unit_floats(frames)) for frames in clips[1].unbind(2)], dim=2)
    if maps is not None:
        maps = F.interpolate(unit_floats(maps).flatten(1, 2), (height, width), mode="bilinear", antialias=True)
        clips = *clips, (maps / maps.amax((2, 3), keepdim=True))[:, None]
    scores = []
    with torch.autocast(preds.device.type, enabled=False):
        for pair in zip(*clips, strict=True):
            scorer = predictor.scorer(viewing)
            for frames in zip(*(clip.unbind(1) for clip in pair), strict=True):
                test, reference, *given = ([Frame.from_rgb(unit_floats(frame).numpy(force=True))] for frame in frames)
                scorer.push(
                    Chunk(test, reference, None, preds.device, None, dict(zip(["saliency"], given, strict=False)))
                )
            scores.append(scorer.finish().score)
    return reduced(torch.tensor(scores, dtype=working_dtype(preds, target), device=preds.device), reduction)
