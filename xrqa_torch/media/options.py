"""The options for reading files and for aligning them. The checks import torch only when they run."""

import re
from dataclasses import dataclass
from typing import Any

from xrqa_torch.declaration import Options, one_of, option
from xrqa_torch.errors import InputError, check_counts

EYES = ("left", "right")


def parse_size(size: Any, what: str = "a size") -> tuple[int, int]:
    """(width, height), from such a pair or from text such as "1920x1080"."""
    text = "x".join(map(str, size)) if isinstance(size, tuple | list) else str(size)
    if not (found := re.fullmatch(r"\s*0*([1-9]\d{0,8})\s*[xX×]\s*0*([1-9]\d{0,8})\s*", text)):
        raise InputError(f"{what} must look like 2064x2208, not {text!r}")
    return int(found[1]), int(found[2])


def _checked_fps(fps: float) -> float:
    from xrqa_torch.vision.temporal import check_fps

    check_fps(fps)
    return fps


def _checked_matrix(name: str) -> str:
    from xrqa_torch.media.frame import MATRICES

    return one_of("colour matrix", MATRICES)(name)


def _checked_offset(offset: int) -> int:
    check_counts(-(2**31), offset=offset)
    return offset


@dataclass(frozen=True)
class ReadOptions(Options):
    """What a file does not say of itself. Tags and headers, where there are any, always win.

    `pq_white` is no option. If the display takes PQ, it is the cd/m² that 1 in linear light stands for.
    """

    assume_matrix: str | None = option(
        None, "The colour matrix of untagged video: bt601, bt709 or bt2020.",
        metavar="NAME", check=_checked_matrix, section="assume",
    )  # fmt: skip
    assume_range: str | None = option(
        None, "The range of untagged video: limited or full.",
        metavar="NAME", check=one_of("colour range", ("limited", "full")), section="assume",
    )  # fmt: skip
    fps: float | None = option(
        None, "The frame rate of numbered frames and raw video.", parse=float, check=_checked_fps, section="assume"
    )
    raw_size: tuple[int, int] | None = option(
        None, "The width and height of .yuv, .raw and .rgb files.",
        metavar="WxH", check=lambda size: parse_size(size, "the raw size"), section="assume",
    )  # fmt: skip
    raw_format: str | None = option(
        None, "The pixel format of raw video, by FFmpeg's name, such as yuv420p10le.", metavar="NAME", section="assume"
    )
    stereo: str | None = option(
        None, "Frames hold both eyes, side by side (sbs) or top and bottom (tb). Each eye is scored, and the mean.",
        metavar="sbs|tb", check=one_of("stereo layout", ("sbs", "tb")), recorded=False,
    )  # fmt: skip
    eye: str | None = option(None, "Score only this eye of a stereo file.", metavar="left|right", recorded=False)
    pq_white: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.eye is not None and (self.stereo is None or self.eye not in EYES):
            raise InputError(f"the eye is left or right, and goes with a stereo layout, not {self.eye!r}")

    @property
    def eyes(self) -> tuple[str | None, ...]:
        """The value of `eye` for each pass over the files."""
        return EYES if self.stereo and self.eye is None else (self.eye,)


@dataclass(frozen=True)
class AlignOptions(Options):
    """How a test is brought to its reference's size, rate and start."""

    resize: str | None = option(
        None, "Scale a test to the reference's size, with bicubic, bilinear or nearest.",
        metavar="FILTER", check=one_of("resize filter", ("bicubic", "bilinear", "nearest")), section="alignment",
    )  # fmt: skip
    resample: bool = option(False, "Hold or drop a test's frames to get the reference's rate.", section="alignment")
    by_frame: bool = option(False, "Pair frames by their numbers, whatever their rates say.", section="alignment")
    offset: int = option(
        0, "Skip this many frames of the test, or if negative, of the reference.",
        check=_checked_offset, section="alignment",
    )  # fmt: skip
    trim: bool = option(False, "Stop at the end of the shorter clip.", section="alignment")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.resample and self.by_frame:
            raise InputError("frames are paired either by their times, with resample, or by their numbers")
