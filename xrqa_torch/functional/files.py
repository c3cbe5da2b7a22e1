"""Scoring files, in one streamed pass."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

from xrqa_torch.errors import InputError, warn
from xrqa_torch.files import PathLike
from xrqa_torch.functional.attempts import Scored, score_tests
from xrqa_torch.functional.catalogue import METRICS, find_metric
from xrqa_torch.functional.conditions import Conditions
from xrqa_torch.functional.inputs import Gaze
from xrqa_torch.functional.metric_info import MetricInfo
from xrqa_torch.functional.opened import Progress
from xrqa_torch.functional.recipe import ModelLike, RegionLike
from xrqa_torch.models.rqvqa.branches import check_own_features
from xrqa_torch.vision.display import DisplayLike


@dataclass(frozen=True)
class Result:
    """One metric's verdict on one test file. `settings` holds all that the score depends on, besides the pixels."""

    test: str
    reference: str | None
    metric: str
    score: float
    frames: int
    per_frame: list[float]
    features: dict[str, float]
    settings: dict[str, Any]

    @property
    def higher_is_better(self) -> bool | None:
        """A model's own direction comes before its metric's. None if the name of its ratings did not tell."""
        return self.settings.get("head", {}).get("higher_is_better", find_metric(self.metric).higher_is_better)


def _results(
    test: PathLike, reference: PathLike | None, metrics: list[MetricInfo], scored: Scored, lenient: bool
) -> list[Result] | InputError:
    problems = [outcome for outcome in scored.outcomes if isinstance(outcome, InputError)]
    if problems and (len(problems) == len(metrics) or not lenient):
        return problems[0]
    results = []
    for info, outcome in zip(metrics, scored.outcomes, strict=True):
        if isinstance(outcome, InputError):
            warn(f"{outcome}, so {info.name} is left out")
            continue
        score, per_frame, features, settings = outcome
        names = str(test), str(reference) if info.has_reference else None, info.name
        results.append(Result(*names, score, scored.frames, per_frame, features, scored.settings | settings))
    return results


def results_of_each(
    tests: Sequence[PathLike],
    reference: PathLike | None,
    metrics: str | Sequence[str] | None,
    progress: Progress | None,
    **options: Any,
) -> Iterator[list[Result] | InputError]:
    """For each test, its results or what is wrong with it."""
    conditions = Conditions.resolve(**options)
    chosen = conditions.choose(metrics)
    check_own_features(conditions.learned.feature_folder, map(Path, tests))
    lenient = all(info in chosen for info in METRICS.values() if info.general)
    for test, scored in zip(
        tests, score_tests(tests, reference, chosen, conditions, progress, not lenient), strict=True
    ):
        yield scored if isinstance(scored, InputError) else _results(test, reference, chosen, scored, lenient)


def score_files(
    test: PathLike | Sequence[PathLike],
    reference: PathLike | None = None,
    metrics: str | Sequence[str] | None = None,
    *,
    display: DisplayLike | None = None,
    foveated: bool | None = None,
    gaze: Gaze | PathLike = None,
    roi: RegionLike = None,
    model: ModelLike = None,
    config: str | None = None,
    backbone: str | None = None,
    weights: PathLike | None = None,
    extended: bool = False,
    features: bool = True,
    background: PathLike | None = None,
    displayed: PathLike | None = None,
    saliency: PathLike | None = None,
    feature_folder: PathLike | None = None,
    resize: str | None = None,
    resample: bool = False,
    by_frame: bool = False,
    offset: int = 0,
    trim: bool = False,
    stereo: str | None = None,
    eye: str | None = None,
    fps: float | None = None,
    raw_size: tuple[int, int] | None = None,
    raw_format: str | None = None,
    device: str | torch.device = "cpu",
    engine: str = "auto",
    assume_matrix: str | None = None,
    assume_range: str | None = None,
    progress: Progress | None = None,
) -> list[Result]:
    """Score videos or images: one `Result` for each test and metric. Several tests share the work on their reference.

    Args:
        metrics: Names from `list_metrics`, or "all" for the general ones that apply. By default the model's, or HoloQA.
        display, foveated, roi: As for `holoqa`. The region applies to every metric.
        model: From `xrqa fit` or `xrqa train`.
        config, backbone, weights, extended: As for `holoqa_features`. CFIQA and ARIQA take the middle two as well.
        gaze: One point, one for each frame, or a table of them with the columns x and y.
        features: False leaves out HoloQA's, which makes its default score faster.
        background: What is behind AR content. Metrics other than ARIQA gain the feature "background", as in `ar_types`.
        displayed: What the AR display emits. Those metrics gain the feature "type1".
        saliency: The reference's map, for the metrics that weigh by it.
        feature_folder: RQ-VQA's frozen features, in its authors' layout.
        resize: Scale a test to the reference's size, with "bicubic", "bilinear" or "nearest".
        resample: Bring it to the reference's frame rate, by holding or dropping frames.
        by_frame: Pair frames by their numbers instead, as if it had the reference's rate.
        offset: Skip so many of its frames, or if negative, of the reference's.
        trim: Stop at the end of the shorter.
        stereo, eye: "sbs" or "tb" scores each eye, as the features "left" and "right", and gives their mean. `eye`
            chooses one.
        fps, raw_size, raw_format: The rate of numbered frames and raw video, and the latter's (width, height) and
            pixel format.
        device: "cpu" or a CUDA device.
        engine: For HoloQA and FovVideoVDP. "auto" is the fused kernels on a CPU, and "modules" elsewhere; "compiled" is
            the modules through `torch.compile`.
        assume_matrix, assume_range: For streams without colour tags: "bt601", "bt709" or "bt2020"; "limited" or "full".
        progress: Called with the frames done, and with the number expected if the header gives one.
    """
    options = dict(locals())
    tests = [options.pop("test")] if isinstance(test, str | os.PathLike) else list(options.pop("test"))
    results = []
    for own in results_of_each(tests, **options):
        if isinstance(own, InputError):
            raise own
        results += own
    return results
