"""Bringing a test clip to its reference's size, rate and start, only as far as the user asks."""

import math
from collections.abc import Generator, Iterator
from contextlib import closing
from dataclasses import replace
from itertools import islice
from typing import Any

import torch.nn.functional as F

from xrqa_torch.errors import InputError, warn
from xrqa_torch.media.clip import RATE_TOLERANCE, Clip
from xrqa_torch.media.frame import Frame
from xrqa_torch.media.options import AlignOptions

_FILTERS = {"bicubic": "bicubic", "bilinear": "bilinear", "nearest": "nearest-exact"}
_SHAPE_TOLERANCE = 0.02


def _with_frames(clip: Clip, frames: Iterator[Frame], **changes: Any) -> Clip:
    def closing_the_source() -> Generator[Frame, None, None]:
        with closing(clip.frames):
            yield from frames

    return replace(clip, frames=closing_the_source(), **changes)


def one_eye(clip: Clip, layout: str, eye: int) -> Clip:
    """Eye 0 is the left or the top half."""
    beside = layout == "sbs"
    if (clip.width if beside else clip.height) % 2:
        raise InputError(f"{clip.path}: {clip.width}×{clip.height} cannot be halved for stereo")
    width, height = (clip.width // 2, clip.height) if beside else (clip.width, clip.height // 2)
    left, top = (eye * width, 0) if beside else (0, eye * height)

    def half(frame: Frame) -> Frame:
        alpha = None if frame.alpha is None else frame.alpha[top : top + height, left : left + width]
        return replace(frame.crop(left, top, left + width, top + height), alpha=alpha)

    return _with_frames(clip, map(half, clip.frames), width=width, height=height)


def _resized(clip: Clip, width: int, height: int, name: str) -> Clip:
    if not math.isclose(clip.width / clip.height, width / height, rel_tol=_SHAPE_TOLERANCE):
        warn(f"{clip.path}: {clip.width}×{clip.height} is stretched to {width}×{height}, which has another shape")

    def resize(frame: Frame) -> Frame:
        pixels = F.interpolate(frame.rgb()[None], (height, width), mode=_FILTERS[name], antialias=name != "nearest")
        return Frame.from_rgb(pixels[0].clamp_(0, 1).numpy(), frame.time)

    details = clip.details | {"resized_from": [clip.width, clip.height]}
    return _with_frames(clip, map(resize, clip.frames), width=width, height=height, details=details)


def _at_rate(clip: Clip, fps: float, elastic: bool = False, numbered: bool = False) -> Clip:
    """At each tick, the frame that is then on show.

    An `elastic` end may move by one of the clip's own frames. The frames of a `numbered` clip may not move at all.
    """
    assert clip.fps is not None
    changes = not math.isclose(fps, clip.fps, rel_tol=RATE_TOLERANCE)
    period, slack = 1 / clip.fps, math.ceil(fps / clip.fps) * (elastic and changes)
    # Timestamps are rounded, and 29.97 runs behind 30.
    early = 0.5 / max(fps, clip.fps)

    def held() -> Iterator[Frame]:
        tick, shown, start = 0, None, 0.0
        for index, frame in enumerate(clip.frames):
            start = index * period if frame.time is None else frame.time
            while shown is not None and tick / fps + early <= start:
                yield replace(shown, time=None)
                tick += 1
            if numbered and tick != index:
                raise InputError(
                    f"{clip.path}: has a variable rate, so resampling would part its frames from their boxes or gaze"
                )
            shown = frame
        assert shown is not None
        yield from [replace(shown, time=None)] * (max(round((start + period) * fps) - tick, 0) + slack)

    details = clip.details | ({"resampled_from": clip.fps} if changes else {})
    return _with_frames(
        clip, held(), fps=fps, slack=slack, details=details, count=lambda: math.ceil(clip.count() * fps * period)
    )


def _skipping(clip: Clip, count: int) -> Clip:
    def rest() -> Iterator[Frame]:
        first = next(islice(clip.frames, count, None), None)
        if first is None:
            raise InputError(f"{clip.path}: has no frames left after an offset of {count}")
        yield replace(first, time=None)
        for frame in clip.frames:
            yield frame if frame.time is None or first.time is None else replace(frame, time=frame.time - first.time)

    return _with_frames(clip, rest(), count=lambda: max(1, clip.count() - count)) if count > 0 else clip


def aligned_reference(clip: Clip, options: AlignOptions, numbered: bool) -> Clip:
    """Resampling gives a reference of variable rate a steady one too, which the temporal filters assume."""
    steady = _at_rate(clip, clip.fps, numbered=numbered) if options.resample and clip.fps else clip
    return _skipping(steady, -options.offset)


def sized_like(clip: Clip, reference: Clip, options: AlignOptions) -> Clip:
    differs = (clip.width, clip.height) != (reference.width, reference.height)
    return _resized(clip, reference.width, reference.height, options.resize) if options.resize and differs else clip


def aligned_test(clip: Clip, reference: Clip, options: AlignOptions) -> Clip:
    clip = sized_like(clip, reference, options)
    if options.resample and clip.fps and reference.fps:
        clip = _at_rate(clip, reference.fps, elastic=not options.trim)
    if options.by_frame and clip.fps and reference.fps:
        clip = _with_frames(clip, (replace(frame, time=None) for frame in clip.frames), fps=reference.fps)
    return _skipping(clip, options.offset)
