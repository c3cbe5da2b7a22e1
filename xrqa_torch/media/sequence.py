"""Numbered frames in a folder, or by a pattern, as one clip."""

import re
from collections.abc import Callable, Generator
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

from xrqa_torch.errors import InputError
from xrqa_torch.media.clip import Clip
from xrqa_torch.media.frame import Frame
from xrqa_torch.media.writing import IMAGE_SUFFIXES

FRAME_SUFFIXES = (*IMAGE_SUFFIXES, ".exr")
_NUMBER_MARK = re.compile(r"%0?\d*d|#+|\*")


def is_sequence(path: Path) -> bool:
    """A folder, or a name that no file has, with %04d, #### or * for the number."""
    return path.is_dir() or (not path.exists() and bool(_NUMBER_MARK.search(path.name)))


def _members(path: Path) -> list[Path]:
    if path.is_dir():
        return [file for file in path.iterdir() if file.suffix.lower() in FRAME_SUFFIXES and file.name[0] != "."]
    number = ".*" if "*" in path.name else r"\d+"
    pattern = re.compile(number.join(map(re.escape, _NUMBER_MARK.split(path.name))))
    files = path.parent.iterdir() if path.parent.is_dir() else ()
    return [file for file in files if pattern.fullmatch(file.name) and file.name[0] != "."]


def frame_files(path: Path) -> list[Path]:
    """In the order of their numbers, which must go up in even steps."""
    numbered: list[tuple[int, Path]] = []
    series: dict[tuple[str, ...], Path] = {}
    for file in sorted(_members(path)):
        if not (found := re.fullmatch(r"(.*?)(\d+)(\D*)", file.stem)):
            raise InputError(
                f"{path}: {file.name} has no frame number; choose the frames with a pattern such as f%04d.png"
            )
        numbered.append((int(found[2]), file))
        series[found[1], found[3], file.suffix.lower()] = file
    if not numbered:
        raise InputError(
            f"{path}: {'is a folder that holds no numbered images' if path.is_dir() else 'no such frames'}"
        )
    if len(series) > 1:
        names = " and ".join(file.name for file in list(series.values())[:2])
        raise InputError(f"{path}: holds several series, such as {names}; choose one with a pattern such as f%04d.png")
    numbered.sort()
    step = min((b[0] - a[0] for a, b in pairwise(numbered)), default=1)
    for (first, before), (second, after) in pairwise(numbered):
        if second == first or second - first != step:
            problem = "have the same number" if second == first else "have missing frames between them"
            raise InputError(f"{path}: {before.name} and {after.name} {problem}")
    return [file for _, file in numbered]


def open_sequence(path: Path, fps: float | None, open_still: Callable[[Path], Clip]) -> Clip:
    files = frame_files(path)
    if len(files) > 1 and fps is None:
        raise InputError(f"{path}: numbered frames have no frame rate; state it with --fps")
    first = open_still(files[0])

    def frames() -> Generator[Frame, None, None]:
        for file in files:
            with first if file is files[0] else open_still(file) as still:
                if still.fps is not None:
                    raise InputError(f"{file}: is a video, and a single frame is needed")
                if (still.width, still.height) != (first.width, first.height):
                    raise InputError(
                        f"{file}: is {still.width}×{still.height}, but {files[0].name} is {first.width}×{first.height}"
                    )
                yield next(still.frames)

    rate = fps if len(files) > 1 else None
    return replace(first, path=path, fps=rate, expected_frames=len(files), frames=frames(), count=lambda: len(files))
