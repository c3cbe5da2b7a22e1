"""Opening any supported file, and reading a test and its reference side by side."""

import math
from collections.abc import Generator
from concurrent.futures import ThreadPoolExecutor
from itertools import islice
from pathlib import Path

from torch import Tensor

from xrqa_torch.errors import InputError
from xrqa_torch.files import PathLike, content_hash, existing_file
from xrqa_torch.media.clip import Assumptions, Clip
from xrqa_torch.media.frame import Frame, stack_frames
from xrqa_torch.media.image import open_image
from xrqa_torch.media.video import open_video
from xrqa_torch.media.writing import IMAGE_SUFFIXES

# Tight enough to tell 29.97 from 30.
_RATE_TOLERANCE = 2e-4


def open_clip(path: PathLike, assume: Assumptions | None = None) -> Clip:
    """Open a video or an image, by its content and not its suffix."""
    file = existing_file(path)
    return open_image(file) or open_video(file, assume or Assumptions())


def clip_hash(path: PathLike) -> str:
    return content_hash(path)


def read_clip(path: PathLike) -> Tensor:
    """A whole file in memory, as [3, T, H, W] float32 in 0..1."""
    with open_clip(path) as clip:
        return stack_frames(list(clip.frames))[0]


def read_still(path: PathLike) -> Frame:
    with open_clip(path) as clip:
        if clip.fps is not None:
            raise InputError(f"{path}: is a video, and an image is needed")
        return next(clip.frames)


def read_image(path: PathLike) -> Tensor:
    """A still image as [3, H, W] float32 in 0..1."""
    return read_still(path).rgb()


def images_in(folder: PathLike) -> list[Path]:
    """The image files in a folder and below it, in order. Hidden files are left out."""
    root = Path(folder)
    if not root.is_dir():
        raise InputError(f"{root}: {'is a file, and a folder is needed' if root.exists() else 'no such folder'}")
    found = [
        path
        for path in sorted(root.rglob("*"))
        if path.suffix.lower() in IMAGE_SUFFIXES and not any(part[0] == "." for part in path.relative_to(root).parts)
    ]
    if not found:
        raise InputError(f"{root}: holds no images ({', '.join(IMAGE_SUFFIXES)})")
    return found


def _mismatch(test: Clip, reference: Clip, what: str, ours: object, theirs: object) -> InputError:
    return InputError(f"{test.path}: unequal {what}: {ours}, but the reference {reference.path} has {theirs}")


def check_pair(test: Clip, reference: Clip) -> None:
    """Refuse what is known to differ before decoding: nothing is resized or resampled to fit."""
    if (test.width, test.height) != (reference.width, reference.height):
        raise _mismatch(test, reference, "sizes", *(f"{clip.width}×{clip.height}" for clip in (test, reference)))
    if None not in (test.transfer, reference.transfer) and test.transfer != reference.transfer:
        raise _mismatch(
            test, reference, "transfer functions", *(str(clip.transfer).upper() for clip in (test, reference))
        )
    if test.fps is None or reference.fps is None:
        if test.fps != reference.fps:
            raise _mismatch(
                test, reference, "lengths", *("many frames" if c.fps else "one frame" for c in (test, reference))
            )
    elif not math.isclose(test.fps, reference.fps, rel_tol=_RATE_TOLERANCE):
        raise _mismatch(test, reference, "frame rates", f"{test.fps:.5g} fps", f"{reference.fps:.5g} fps")


def _check_timing(test: Clip, reference: Clip, pair: tuple[Frame, Frame], index: int) -> None:
    ours, theirs = (frame.time for frame in pair)
    if ours is None or theirs is None or reference.fps is None:
        return
    if abs(ours - theirs) > 0.5 / reference.fps + _RATE_TOLERANCE * theirs:
        raise _mismatch(test, reference, "timing", f"frame {index} at {ours:.3f} s", f"it at {theirs:.3f} s")


def paired_chunks(test: Clip, reference: Clip, size: int) -> Generator[tuple[list[Frame], list[Frame]], None, None]:
    """Both clips in chunks of up to `size` frames. The next chunk is decoded while the caller works on this one."""
    clips = (test, reference)
    done = 0
    with ThreadPoolExecutor(len(clips)) as decoders:
        pending = [decoders.submit(list, islice(clip.frames, size)) for clip in clips]
        while True:
            chunks: list[list[Frame]] = [future.result() for future in pending]
            if len(chunks[0]) != len(chunks[1]):
                totals = (
                    done + len(chunk) + sum(1 for _ in clip.frames) for chunk, clip in zip(chunks, clips, strict=True)
                )
                raise _mismatch(test, reference, "lengths", *(f"{total} frames" for total in totals))
            if not chunks[0]:
                return
            pending = [decoders.submit(list, islice(clip.frames, size)) for clip in clips]
            for pair in zip(chunks[0], chunks[1], strict=True):
                _check_timing(test, reference, pair, done)
                done += 1
            yield chunks[0], chunks[1]
