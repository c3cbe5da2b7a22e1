"""How files are to be read and viewed."""

import hashlib
import os
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from xrqa_torch.errors import InputError, unknown_name
from xrqa_torch.files import PathLike
from xrqa_torch.functional.catalogue import HOLOQA, METRICS, find_metrics, known_metric
from xrqa_torch.functional.fitted import Fusion
from xrqa_torch.functional.inputs import Gaze, check_fps, check_gaze_matters, gaze_track
from xrqa_torch.functional.metric_info import MetricInfo
from xrqa_torch.functional.recipe import ModelLike, Recipe, resolve_recipe
from xrqa_torch.functional.scorers import Learned
from xrqa_torch.media.alignment import Alignment
from xrqa_torch.media.clip import Assumptions, parse_size
from xrqa_torch.media.tables import read_table
from xrqa_torch.models.regressor import Regressor
from xrqa_torch.models.stored import stored_record
from xrqa_torch.models.trained import trained_system
from xrqa_torch.vision.display import display_settings

EYES = ("left", "right")
_ENGINES = ("auto", "modules", "compiled")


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


def _owner(model: ModelLike) -> tuple[str | None, Fusion | None]:
    """The metric that a model is for, and the model itself if it is a Type III fusion."""
    if model is None:
        return None, None
    if not isinstance(model, Regressor) and (system := trained_system(model)):
        if known_metric(system) is None:
            hint = "; give it as --weights" if system == "moco" else ""
            raise InputError(f"{model}: is a model of {system}, which is no metric{hint}")
        return system, None
    if Fusion.is_one(model.features if isinstance(model, Regressor) else stored_record(model).get("features", ())):
        return (fusion := Fusion.load(model)).metric, fusion
    return HOLOQA.name, None


@dataclass(frozen=True)
class Conditions:
    """The options of `score_files`, checked. `gaze` is [1, T or 1, 2], and `files` are those that the options named.

    `owner` is the metric that the model is for. With `ar_types`, the other metrics also compare with the `companions`.
    """

    recipe: Recipe
    gaze: Tensor | None
    device: torch.device
    assume: Assumptions
    files: list[Path]
    alignment: Alignment
    eyes: tuple[int, ...]
    learned: Learned
    owner: str | None
    fusion: Fusion | None
    companions: dict[str, Path]
    ar_types: bool
    for_holoqa: bool
    engine: str

    @classmethod
    def resolve(
        cls,
        gaze: Gaze | PathLike = None,
        device: str | torch.device = "cpu",
        assume_matrix: str | None = None,
        assume_range: str | None = None,
        *,
        fps: float | None = None,
        raw_size: str | tuple[int, int] | None = None,
        raw_format: str | None = None,
        stereo: str | None = None,
        eye: str | None = None,
        resize: str | None = None,
        resample: bool = False,
        by_frame: bool = False,
        offset: int = 0,
        trim: bool = False,
        background: PathLike | None = None,
        displayed: PathLike | None = None,
        saliency: PathLike | None = None,
        ar_types: bool = False,
        feature_folder: PathLike | None = None,
        engine: str = "auto",
        features: bool = True,
        **options: Any,
    ) -> "Conditions":
        model, backbone, weights = (options.get(name) for name in ("model", "backbone", "weights"))
        owner, fusion = _owner(model)
        is_trained = owner not in (None, HOLOQA.name) and fusion is None
        options["model"] = None if is_trained or fusion else model
        recipe = replace(resolve_recipe(**options), wants_features=features)
        check_gaze_matters(gaze, recipe.display, options.get("foveated"), recipe.foveated)
        if engine not in _ENGINES:
            raise unknown_name("engine", engine, _ENGINES)
        if fps is not None:
            check_fps(fps)
        if eye is not None and (stereo is None or eye not in EYES):
            raise InputError(f"the eye is left or right, and goes with a stereo layout, not {eye!r}")
        size = raw_size if raw_size is None or isinstance(raw_size, str) else "x".join(map(str, raw_size))
        assume = Assumptions(
            *(assume_matrix, assume_range, fps, None if size is None else parse_size(size, "the raw size"), raw_format),
            *(stereo, int(eye == EYES[1]), recipe.display.peak if recipe.display.transfer == "pq" else None),
        )
        given = {"background": background, "displayed": displayed, "saliency": saliency}
        companions = {name: Path(path) for name, path in given.items() if path is not None}
        named = gaze, options.get("display"), weights, model, *companions.values()
        files = [Path(option) for option in named if isinstance(option, str | os.PathLike)]
        return cls(
            recipe,
            read_gaze(gaze),
            find_device(device),
            assume,
            files + (recipe.region.files if recipe.region else []),
            Alignment(resize, resample, by_frame, offset, trim),
            (0,) if stereo is None else (0, 1) if eye is None else (EYES.index(eye),),
            Learned(
                model if is_trained else None,
                backbone,
                weights,
                None if feature_folder is None else Path(feature_folder),
            ),
            owner,
            fusion,
            companions,
            ar_types or fusion is not None or background is not None or displayed is not None,
            recipe.extended or options.get("config") is not None,
            engine,
        )

    def choose(self, names: str | Sequence[str] | None) -> list[MetricInfo]:
        """The metrics by name; by default the model's, or HoloQA. Idle options and missing weights are named now."""
        metrics = find_metrics(self.owner or HOLOQA.name if names is None else names)
        if self.for_holoqa and HOLOQA not in metrics:
            raise InputError("a configuration and extended features are for the metric holoqa")
        if self.owner is not None and not any(self._owns(info) for info in metrics):
            raise InputError(f"that model is for the metric {self.owner}")
        options = asdict(self.learned) | {"model": None, "saliency": self.companions.get("saliency")}
        for option in (option for option, value in options.items() if value is not None):
            if not any(option in info.takes for info in metrics):
                takers = ", ".join(name for name, info in METRICS.items() if option in info.takes)
                raise InputError(f"the option {option} is for the metric {takers}")
        for info in metrics:
            self.affecting(info)
        return metrics

    def _owns(self, info: MetricInfo) -> bool:
        """A head of either serves both."""
        return self.owner == info.name or (self.fusion is None and {self.owner, info.name} == {"cfiqa", "ariqa"})

    def learned_for(self, info: MetricInfo) -> Learned:
        return self.learned if self._owns(info) else replace(self.learned, model=None)

    def companions_for(self, info: MetricInfo) -> list[str]:
        """Those that it reads if they are given."""
        compared = self.ar_types and info.has_reference and "background" not in info.takes
        return [name for name in ("background", "saliency") if name in info.takes] + [
            "background",
            "displayed",
        ] * compared

    def _gaze_setting(self) -> str | list[float]:
        if self.gaze is None:
            return "centre"
        if self.gaze.shape[1] == 1:
            return self.gaze.flatten().tolist()
        return f"per frame, track {hashlib.sha256(self.gaze.numpy(force=True).tobytes()).hexdigest()[:12]}"

    def affecting(self, info: MetricInfo) -> dict[str, Any]:
        """All that this metric's score depends on besides the files, as plain values."""
        recipe, assume = self.recipe, self.assume
        stated = {name: getattr(assume, name) for name in ("fps", "raw_size", "raw_format", "pq_white")}
        settings: dict[str, Any] = {
            "region": recipe.region_settings(),
            "device": self.device.type,
            "assume": {"matrix": assume.matrix, "range": assume.range} | {k: x for k, x in stated.items() if x},
        }
        rarer = {
            "alignment": self.alignment.settings(),
            "stereo": assume.stereo and {"layout": assume.stereo, "eyes": [EYES[eye] for eye in self.eyes]},
            "engine": self.engine != "auto" and info.band_model and self.engine,
            "companions": [name for name in self.companions_for(info) if name in self.companions],
        }
        settings |= {name: value for name, value in rarer.items() if value} | info.source()
        settings |= info.set_up(self.learned_for(info)) if info.set_up else {}
        if info.band_model is not None:
            viewing = {
                "display": display_settings(recipe.display),
                "foveated": recipe.foveated,
                "gaze": self._gaze_setting(),
            }
            settings = viewing | settings | (recipe.settings() if info is HOLOQA else {})
        return settings | (self.fusion.settings() if self.fusion and self._owns(info) else {})
