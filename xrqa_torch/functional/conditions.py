"""How files are to be read and viewed."""

import hashlib
import os
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from xrqa_torch.errors import InputError
from xrqa_torch.files import PathLike
from xrqa_torch.functional.inputs import Gaze, check_gaze_matters, gaze_track
from xrqa_torch.functional.metric_info import MetricInfo
from xrqa_torch.media.clip import Assumptions
from xrqa_torch.media.tables import read_table
from xrqa_torch.vision.display import DEFAULT_DISPLAY, Display, DisplayLike, display_settings, is_foveated


def find_device(name: str | torch.device) -> torch.device:
    try:
        device = torch.device(name)
    except RuntimeError:
        raise InputError(f"unknown device {name!r}; choose from: cpu, cuda, cuda:N") from None
    if device.type not in ("cpu", "cuda"):
        raise InputError(f"the device {name!r} is not supported; choose from: cpu, cuda, cuda:N")
    if device.type == "cuda" and (device.index or 0) >= torch.cuda.device_count():
        raise InputError(
            f"the device {name!r} is not available: PyTorch finds {torch.cuda.device_count()} CUDA devices"
        )
    return device


def read_gaze(gaze: Gaze | PathLike) -> Tensor | None:
    """[1, T or 1, 2], from points, or from a table with the columns x and y and one row for each frame."""
    if gaze is None:
        return None
    if isinstance(gaze, str | os.PathLike):
        table = read_table(gaze)
        gaze = torch.from_numpy(np.stack([table.numbers(axis, complete=True) for axis in "xy"], axis=1))
    frames = len(gaze) if np.ndim(gaze) == 2 else 1
    return gaze_track(gaze, torch.empty(1, 0, frames, 0, 0), validate_args=True)


@dataclass(frozen=True)
class Conditions:
    """The options of `score_files`, checked. `gaze` is [1, T or 1, 2], and `files` are those that the options named."""

    display: Display
    foveated: bool
    gaze: Tensor | None
    device: torch.device
    assume: Assumptions
    files: list[Path]

    @classmethod
    def resolve(
        cls,
        display: DisplayLike = DEFAULT_DISPLAY,
        foveated: bool | None = None,
        gaze: Gaze | PathLike = None,
        device: str | torch.device = "cpu",
        assume_matrix: str | None = None,
        assume_range: str | None = None,
    ) -> "Conditions":
        files = [Path(option) for option in (display, gaze) if isinstance(option, str | os.PathLike)]
        display, assume = Display.load(display), Assumptions(assume_matrix, assume_range)
        check_gaze_matters(gaze, display, foveated)
        return cls(display, is_foveated(display, foveated), read_gaze(gaze), find_device(device), assume, files)

    def _gaze_setting(self) -> str | list[float]:
        if self.gaze is None:
            return "centre"
        if self.gaze.shape[1] == 1:
            return self.gaze.flatten().tolist()
        return f"per frame, track {hashlib.sha256(self.gaze.numpy(force=True).tobytes()).hexdigest()[:12]}"

    def affecting(self, info: MetricInfo) -> dict[str, Any]:
        """Those that this metric's score depends on, as plain values."""
        settings = {"device": self.device.type, "assume": asdict(self.assume)}
        if info.band_model is None:
            return settings
        return {
            "display": display_settings(self.display),
            "foveated": self.foveated,
            "gaze": self._gaze_setting(),
        } | settings
