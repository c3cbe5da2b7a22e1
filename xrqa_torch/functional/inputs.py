"""The input checks that every metric and loss shares."""

import math
from collections.abc import Sequence
from numbers import Real

import torch
from torch import Tensor

from xrqa_torch.errors import InputError, warn
from xrqa_torch.vision.display import Display, is_foveated
from xrqa_torch.vision.temporal import HIGHEST_FPS, LOWEST_FPS

Gaze = Tensor | Sequence[float] | Sequence[Sequence[float]] | None

# An optimiser may overshoot far. A target gets only what resampling needs, which catches −1..1 and ImageNet scaling.
PREDS_RANGE = (-8.0, 8.0)
TARGET_RANGE = (-0.5, 1.5)


def check_layout(name: str, x: Tensor) -> None:
    if not isinstance(x, Tensor):
        raise InputError(f"{name} must be a torch.Tensor, not {type(x).__name__}")
    if x.ndim not in (4, 5) or x.shape[1] not in (1, 3):
        raise InputError(f"{name} must be [B, C, H, W] or [B, C, T, H, W] with C = 1 or 3, not {list(x.shape)}")
    if x.numel() == 0:
        raise InputError(f"{name} is empty: {list(x.shape)}")
    if not x.is_floating_point() and x.dtype not in (torch.uint8, torch.uint16):
        raise InputError(f"{name} must be floats, uint8 or uint16, not {x.dtype}, whose range is unknown")


def check_values(name: str, x: Tensor, limits: tuple[float, float] | None) -> None:
    """Reads values, so it waits for the device; it is left out of compiled code. `limits=None` is for linear light."""
    if limits is None and not x.is_floating_point():
        raise InputError(f"{name} must be floats to be linear light, not {x.dtype}")
    if not x.is_floating_point() or torch.compiler.is_compiling():
        return
    low, high = (float(value) for value in x.detach().aminmax())
    if not (math.isfinite(low) and math.isfinite(high)):
        raise InputError(f"{name} holds NaN or infinite values")
    if limits is not None and not limits[0] <= low <= high <= limits[1]:
        hint = "divide by 255, or pass uint8" if high > PREDS_RANGE[1] else "undo any normalisation"
        raise InputError(f"{name} spans {low:.4g} to {high:.4g}, but floats must be in 0..1: {hint}")


def as_clips(preds: Tensor, target: Tensor, validate_args: bool, linear: bool = False) -> tuple[Tensor, Tensor]:
    """Both as [B, C, T, H, W], once checked. Without `validate_args`, their values are not looked at."""
    check_layout("preds", preds)
    check_layout("target", target)
    if preds.shape != target.shape:
        raise InputError(f"preds and target have unequal shapes: {list(preds.shape)} and {list(target.shape)}")
    if preds.device != target.device:
        raise InputError(f"preds is on {preds.device} and target on {target.device}")
    if validate_args:
        check_values("preds", preds, None if linear else PREDS_RANGE)
        check_values("target", target, None if linear else TARGET_RANGE)
    return (preds, target) if preds.ndim == 5 else (preds[:, :, None], target[:, :, None])


def check_fps(fps: float) -> None:
    if isinstance(fps, bool) or not isinstance(fps, Real) or not 0 < fps <= HIGHEST_FPS:
        raise InputError(f"fps must be a number above 0 and up to {HIGHEST_FPS}, not {fps!r}")


def filter_rate(fps: float, is_still: bool = False) -> float | None:
    """The rate for the temporal filters, or None if the frames are to be taken as images."""
    check_fps(fps)
    if is_still:
        return None
    if fps < LOWEST_FPS:
        if not torch.compiler.is_compiling():
            warn(f"below {LOWEST_FPS} fps the temporal filters are undersampled, so frames are scored as images")
        return None
    return float(fps)


def check_gaze_matters(gaze: object, display: Display, foveated: bool | None) -> None:
    if gaze is not None and foveated is None and not is_foveated(display, None):
        raise InputError(f"a gaze has no effect on {display.name}, which is not foveated: switch foveation on as well")


def gaze_track(gaze: Gaze, clips: Tensor, validate_args: bool) -> Tensor | None:
    """The gaze as [B or 1, T or 1, 2] on the device of `clips` [B, C, T, H, W].

    It may be one point [2], a point per frame [T, 2] (for images, per image: [B, 2]), or [B or 1, T or 1, 2].
    """
    if gaze is None:
        return None
    batch, _, frames = clips.shape[:3]
    dtype = torch.float64 if clips.dtype == torch.float64 else torch.float32
    try:
        given = torch.as_tensor(gaze, dtype=dtype, device=clips.device)
    except (TypeError, ValueError):
        raise InputError(f"gaze must be (x, y) in pixels, or a list or tensor of such points, not {gaze!r}") from None
    points = given[None] if given.ndim == 1 else given
    if points.ndim == 2:
        points = points[:, None] if frames == 1 else points[None]
    if (
        points.ndim != 3
        or points.shape[0] not in (1, batch)
        or points.shape[1] not in (1, frames)
        or points.shape[2] != 2
    ):
        expected = f"[2], [{batch if frames == 1 else frames}, 2] or [{batch}, {frames}, 2]"
        raise InputError(f"gaze must have the shape {expected}, not {list(given.shape)}")
    if validate_args:
        check_values("gaze", points, None)
    return points


def gaze_for(track: Tensor | None, start: int, stop: int) -> Tensor | None:
    """The part of a track [B, T or 1, 2] that covers frames start..stop."""
    return track if track is None or track.shape[1] == 1 else track[:, start:stop]
