"""HoloQA on tensors."""

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from xrqa_torch.errors import InputError
from xrqa_torch.files import PathLike
from xrqa_torch.functional.inputs import Gaze, check_gaze_matters
from xrqa_torch.functional.recipe import ModelLike, Recipe, RegionLike, resolve_recipe
from xrqa_torch.functional.regions import cut_regions
from xrqa_torch.functional.statistics import Clips, measure, prepare
from xrqa_torch.models.backbones import MIN_SIDE
from xrqa_torch.models.band_metric import Statistics
from xrqa_torch.models.holoqa import HoloQAModel
from xrqa_torch.models.holoqa.content import CONTENT_NAMES, ContentFeatures, starts_a_second
from xrqa_torch.tensor_checks import check_min_side
from xrqa_torch.vision.display import DisplayLike
from xrqa_torch.vision.numerics import unit_floats


def _content_features(recipe: Recipe, clips: Clips, fps: float) -> dict[str, Tensor]:
    if recipe.backbone is None:
        return {}
    if recipe.display.transfer == "linear":
        raise InputError(f"the backbone takes display-encoded values, but {recipe.display.name} takes linear light")
    check_min_side(*clips.size, MIN_SIDE)
    seconds = [clips.part(frame, frame + 1) for frame in range(clips.preds.shape[2]) if starts_a_second(frame, fps)]
    test, reference = (
        torch.cat(frames, dim=2) for frames in zip(*(part.windowed(unit_floats) for part in seconds), strict=True)
    )
    return dict(zip(CONTENT_NAMES, ContentFeatures(recipe.backbone)(test, reference).unbind(1), strict=True))


def _measured(
    recipe: Recipe, preds: Tensor, target: Tensor, fps: float, gaze: Gaze, validate_args: bool
) -> Iterator[tuple[HoloQAModel, Statistics, Clips]]:
    """The whole batch at once; with a region, which differs from clip to clip, one clip at a time."""
    model, batch = prepare(recipe.band_model, preds, target, fps, recipe.display, recipe.foveated, gaze, validate_args)
    if recipe.head is not None:
        recipe.head.check_input(len(model.hvs.temporal.taps), gaze is not None)
    for clips in cut_regions(batch, recipe.region):
        yield model, measure(model, *clips), clips


def _features(
    recipe: Recipe, model: HoloQAModel, statistics: Statistics, clips: Clips, fps: float
) -> dict[str, Tensor]:
    content = _content_features(recipe, clips, fps)
    return model.named_features(statistics) | {name: values.to(statistics.bands) for name, values in content.items()}


def score_by_recipe(
    recipe: Recipe, preds: Tensor, target: Tensor, fps: float, gaze: Gaze, validate_args: bool
) -> Tensor:
    scores = [
        model.score(statistics)
        if recipe.head is None
        else recipe.rate(_features(recipe, model, statistics, clips, fps))
        for model, statistics, clips in _measured(recipe, preds, target, fps, gaze, validate_args)
    ]
    return torch.cat(scores)


def scoring_recipe(
    display: DisplayLike | None,
    foveated: bool | None,
    gaze: Gaze,
    roi: RegionLike,
    model: ModelLike,
    weights: PathLike | None,
) -> Recipe:
    if weights is not None and model is None:
        raise InputError("the default score uses no backbone; weights go with a fitted model")
    recipe = resolve_recipe(display, foveated, roi, weights=weights, model=model)
    check_gaze_matters(gaze, recipe.display, foveated, recipe.foveated)
    return replace(recipe, wants_features=False)


def holoqa(
    preds: Tensor,
    target: Tensor,
    fps: float = 30,
    display: DisplayLike | None = None,
    foveated: bool | None = None,
    gaze: Gaze = None,
    *,
    roi: RegionLike = None,
    model: ModelLike = None,
    weights: PathLike | None = None,
    validate_args: bool = True,
) -> Tensor:
    """HoloQA's score, [B]. By default it is 0 to 100, higher is better, and 100 for identical input.

    The default head was fitted on the still images of LIVE Release 2. It is not the paper's avatar-trained model.

    Args:
        preds: Images [B, C, H, W] or videos [B, C, T, H, W] with C = 1 or 3, at least 25×25. Floats in 0..1, uint8 or
            uint16, as they would be sent to the display.
        target: The reference, of the same shape.
        fps: Frames per second. Images ignore it.
        display: A preset's name, a display file or a `Display`; by default "quest_pro".
        foveated: Whether sensitivity falls away from the gaze; by default the display's choice.
        gaze: (x, y) in frame pixels from the top left corner; by default the centre of the frame or the region. One
            point, one per frame [T, 2], one per image [B, 2], or [B, T, 2].
        roi: Score only the "face", the "body", or a `Region`. It is found on the target, which waits for the device.
        model: A file from `xrqa fit`, or its `Regressor`. The score is then on its ratings' scale. Its display, region
            and backbone become the defaults, and others are refused.
        weights: The file of the model's backbone, if it is not in the weights folder.
        validate_args: Whether to look for NaN and for values out of range, which waits for the device.
    """
    recipe = scoring_recipe(display, foveated, gaze, roi, model, weights)
    return score_by_recipe(recipe, preds, target, fps, gaze, validate_args)


def holoqa_features(
    preds: Tensor,
    target: Tensor,
    fps: float = 30,
    display: DisplayLike | None = None,
    foveated: bool | None = None,
    gaze: Gaze = None,
    *,
    roi: RegionLike = None,
    config: str | None = None,
    backbone: str | None = None,
    weights: PathLike | None = None,
    extended: bool = False,
    validate_args: bool = True,
) -> Tensor:
    """Input for a regressor, in the order of `holoqa_feature_names`: by default the paper's [B, 36].

    They say how uneven the distortion is, not how large, so they are no score. Arguments as `holoqa`, and:

    Args:
        config: One of the paper's versions: "holoqa", "holoqa+", "holoqa_tracking" or "holoqa+_tracking". It sets the
            backbone and the tracking, and the region to the body unless `roi` says otherwise.
        backbone: "moco_v3" or a timm model, for the 16 content features.
        weights: The backbone's file, or "random".
        extended: Whether to add the 64 features of the maps' means, five bands and colour.
    """
    recipe = resolve_recipe(display, foveated, roi, config, backbone, weights, extended)
    check_gaze_matters(gaze, recipe.display, foveated, recipe.foveated)
    parts = [
        _features(recipe, *measured, fps) for measured in _measured(recipe, preds, target, fps, gaze, validate_args)
    ]
    return torch.cat([torch.stack([part[name] for name in recipe.feature_names], dim=1) for part in parts])
