"""How files are to be read and viewed."""

import hashlib
import os
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from xrqa_torch.errors import InputError
from xrqa_torch.files import PathLike
from xrqa_torch.functional.catalogue import HOLOQA
from xrqa_torch.functional.inputs import Gaze, check_gaze_matters, gaze_track
from xrqa_torch.functional.metric_info import MetricInfo
from xrqa_torch.functional.recipe import Recipe, resolve_recipe
from xrqa_torch.media.clip import Assumptions
from xrqa_torch.media.tables import read_table
from xrqa_torch.vision.display import display_settings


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

    recipe: Recipe
    gaze: Tensor | None
    device: torch.device
    assume: Assumptions
    files: list[Path]

    @classmethod
    def resolve(
        cls,
        gaze: Gaze | PathLike = None,
        device: str | torch.device = "cpu",
        assume_matrix: str | None = None,
        assume_range: str | None = None,
        **recipe_options: Any,
    ) -> "Conditions":
        recipe, assume = resolve_recipe(**recipe_options), Assumptions(assume_matrix, assume_range)
        check_gaze_matters(gaze, recipe.display, recipe_options.get("foveated"), recipe.foveated)
        named = gaze, *(recipe_options.get(option) for option in ("display", "weights", "model"))
        files = [Path(option) for option in named if isinstance(option, str | os.PathLike)]
        return cls(
            recipe, read_gaze(gaze), find_device(device), assume, files + (recipe.region.files if recipe.region else [])
        )

    def check_metrics(self, metrics: Sequence[MetricInfo]) -> None:
        """Name idle options and missing weights before any decoding."""
        if self.recipe.goes_beyond_default and HOLOQA not in metrics:
            raise InputError("a model, a backbone, a configuration and extended features are for the metric holoqa")
        for info in metrics:
            self.affecting(info)

    def _gaze_setting(self) -> str | list[float]:
        if self.gaze is None:
            return "centre"
        if self.gaze.shape[1] == 1:
            return self.gaze.flatten().tolist()
        return f"per frame, track {hashlib.sha256(self.gaze.numpy(force=True).tobytes()).hexdigest()[:12]}"

    def affecting(self, info: MetricInfo) -> dict[str, Any]:
        """All that this metric's score depends on besides the files, as plain values."""
        recipe = self.recipe
        settings = {
            "region": recipe.region_settings(),
            "device": self.device.type,
            "assume": asdict(self.assume),
        } | info.source()
        if info.band_model is None:
            return settings
        viewing = {
            "display": display_settings(recipe.display),
            "foveated": recipe.foveated,
            "gaze": self._gaze_setting(),
        }
        return viewing | settings | (recipe.settings() if info is HOLOQA else {})
