"""Opening any supported file."""

import hashlib
from functools import partial
from pathlib import Path

from torch import Tensor

from xrqa_torch.errors import InputError
from xrqa_torch.files import PathLike, content_hash, existing_file
from xrqa_torch.media.alignment import one_eye
from xrqa_torch.media.clip import Clip
from xrqa_torch.media.exr import open_exr
from xrqa_torch.media.frame import Frame, stack_frames
from xrqa_torch.media.image import open_image
from xrqa_torch.media.options import ReadOptions
from xrqa_torch.media.raw import RAW_SUFFIXES, raw_options
from xrqa_torch.media.sequence import FRAME_SUFFIXES, frame_files, is_sequence, open_sequence
from xrqa_torch.media.video import open_video


def _open_file(path: PathLike, options: ReadOptions) -> Clip:
    file = existing_file(path)
    if file.suffix.lower() in RAW_SUFFIXES:
        return open_video(file, options, raw_options(file, options))
    return open_image(file) or open_exr(file, options) or open_video(file, options)


def open_clip(path: PathLike, options: ReadOptions | None = None) -> Clip:
    """Open a video, an image or numbered frames. Only raw video is known by its suffix, and all else by its content."""
    options = options or ReadOptions()
    if is_sequence(Path(path)):
        clip = open_sequence(Path(path), options.fps, partial(_open_file, options=options))
    else:
        clip = _open_file(path, options)
    return clip if options.stereo is None else one_eye(clip, options.stereo, int(options.eye == "right"))


def clip_hash(path: PathLike) -> str:
    """SHA-256 of a file, or of the hashes of numbered frames."""
    hashes = list(map(content_hash, frame_files(Path(path)).values() if is_sequence(Path(path)) else [Path(path)]))
    return hashes[0] if len(hashes) == 1 else hashlib.sha256("".join(hashes).encode()).hexdigest()


def read_clip(path: PathLike, raw_size: tuple[int, int] | None = None, raw_format: str | None = None) -> Tensor:
    """A whole file in memory, as [3, T, H, W] float32 in 0..1. Raw video needs the rest, as in `score_files`."""
    # The frames are the same at any rate.
    with open_clip(path, ReadOptions(fps=1, raw_size=raw_size, raw_format=raw_format)) as clip:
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
        if path.suffix.lower() in FRAME_SUFFIXES and not any(part[0] == "." for part in path.relative_to(root).parts)
    ]
    if not found:
        raise InputError(f"{root}: holds no images ({', '.join(FRAME_SUFFIXES)})")
    return found
