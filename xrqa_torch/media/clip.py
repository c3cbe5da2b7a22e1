"""An open video or image: what is known about it, and its frames in order."""

from collections.abc import Callable, Generator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from xrqa_torch.errors import InputError
from xrqa_torch.media.frame import Frame

# Tight enough to tell 29.97 from 30.
RATE_TOLERANCE = 2e-4
# A variable rate goes by the name of a usual one that is this close.
NOMINAL_TOLERANCE = 0.04
# Well above 8K per eye, side by side.
MOST_PIXELS = 16384 * 8192

Progress = Callable[[int, int | None], None]
"""Called with the work done so far, and with the total if that is known."""


@dataclass
class Sizing:
    """Whoever scales each frame sets `may_change`. Until then, a reader refuses frames of another size."""

    may_change: bool = False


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
        sizing: Shared with the reader.
        eye_of: For one eye of a stereo clip: that clip, its layout and the eye.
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
    sizing: Sizing = field(default_factory=Sizing)
    eye_of: "tuple[Clip, str, int] | None" = None

    def __enter__(self) -> "Clip":
        return self

    def __exit__(self, *_: object) -> None:
        self.frames.close()


def check_pixel_count(path: object, width: int, height: int) -> None:
    if width * height > MOST_PIXELS:
        raise InputError(f"{path}: {width}×{height} is above the limit of {MOST_PIXELS:,} pixels a frame")
