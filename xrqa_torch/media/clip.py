"""An open video or image: what is known about it, and its frames in order."""

import re
from collections.abc import Callable, Generator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from xrqa_torch.errors import InputError, unknown_name, warn
from xrqa_torch.media.frame import MATRICES, Frame

# Tight enough to tell 29.97 from 30.
RATE_TOLERANCE = 2e-4
# Well above 8K per eye, side by side.
MOST_PIXELS = 16384 * 8192


@dataclass(frozen=True)
class Assumptions:
    """What a file does not say of itself. Tags and headers, where there are any, always win.

    Attributes:
        matrix: A key of `MATRICES`. By default BT.709 from 1280 wide or 720 high, else BT.601, as players have it.
        range: "limited" (the default for Y'CbCr) or "full".
        fps: Of raw video and numbered frames.
        raw_size, raw_format: Of raw video: (width, height), and FFmpeg's name for the pixel format.
        stereo, eye: "sbs" or "tb" if a frame holds both eyes, and which half is read.
        pq_white: If the display takes PQ, the cd/m² that 1 in linear light stands for.
    """

    matrix: str | None = None
    range: str | None = None
    fps: float | None = None
    raw_size: tuple[int, int] | None = None
    raw_format: str | None = None
    stereo: str | None = None
    eye: int = 0
    pq_white: float | None = None

    def __post_init__(self) -> None:
        if self.matrix is not None and self.matrix not in MATRICES:
            raise unknown_name("colour matrix", self.matrix, MATRICES)
        if self.range not in (None, "limited", "full"):
            raise unknown_name("colour range", self.range, ("limited", "full"))
        if self.stereo not in (None, "sbs", "tb"):
            raise unknown_name("stereo layout", self.stereo, ("sbs", "tb"))


@dataclass
class Clip:
    """Use it as a context manager, which closes the file.

    Attributes:
        fps: None for an image, and for a video of one frame.
        expected_frames: From the header, so good for a progress bar only.
        transfer: "sdr", "pq" or "hlg" by the stream's tag; None if it has none.
        details: How the pixels were read, for a report.
        frames: Can be gone through once.
        count: Gives the number of frames without decoding them.
        slack: Frames at the end that resampling added. Twice as many may go unused.
    """

    path: Path
    width: int
    height: int
    fps: float | None
    expected_frames: int | None
    transfer: str | None
    details: dict[str, Any]
    frames: Generator[Frame, None, None]
    count: Callable[[], int] = lambda: 1
    slack: int = 0

    def __enter__(self) -> "Clip":
        return self

    def __exit__(self, *_: object) -> None:
        self.frames.close()


def parse_size(text: str, what: str) -> tuple[int, int]:
    """(width, height)"""
    if not (size := re.fullmatch(r"\s*0*([1-9]\d{0,8})\s*[xX×]\s*0*([1-9]\d{0,8})\s*", str(text))):
        raise InputError(f"{what} must look like 2064x2208, not {text!r}")
    return int(size[1]), int(size[2])


def check_pixel_count(path: object, width: int, height: int) -> None:
    if width * height > MOST_PIXELS:
        raise InputError(f"{path}: {width}×{height} is above the limit of {MOST_PIXELS:,} pixels a frame")


def warn_of_transparency(path: Path) -> None:
    warn(f"{path}: has transparency, so it is read as laid over black")
