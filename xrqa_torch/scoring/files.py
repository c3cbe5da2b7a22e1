"""Scoring files: from the options, through one pass over the aligned sources, to results."""

import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from xrqa_torch.errors import InputError, warn
from xrqa_torch.files import PathLike
from xrqa_torch.functional.registry import MetricInfo, built_in_metrics
from xrqa_torch.media.clip import Progress
from xrqa_torch.scoring.options import lists_options, score_options
from xrqa_torch.scoring.passes import Scored, score_tests
from xrqa_torch.scoring.plan import ScorePlan
from xrqa_torch.scoring.results import Result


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
    tests: Sequence[PathLike], reference: PathLike | None, plan: ScorePlan, progress: Progress | None = None
) -> Iterator[list[Result] | InputError]:
    """For each test, its results or what is wrong with it."""
    if plan.options.ar_types and not {"background", "displayed"} & plan.companions.keys():
        raise InputError("--ar-types goes with --manifest; for single files, give --background or --displayed")
    for predictor in plan.predictors.values():
        predictor.check_tests(map(Path, tests))
    # Whoever asks for all the metrics wants those that apply.
    lenient = all(info in plan.metrics for info in built_in_metrics() if info.general)
    for test, scored in zip(tests, score_tests(tests, reference, plan, progress, not lenient), strict=True):
        yield scored if isinstance(scored, InputError) else _results(test, reference, plan.metrics, scored, lenient)


@lists_options
def score_files(
    test: PathLike | Sequence[PathLike],
    reference: PathLike | None = None,
    metrics: str | Sequence[str] | None = None,
    *,
    progress: Progress | None = None,
    **options: Any,
) -> list[Result]:
    """Score videos or images: one `Result` for each test and metric. Several tests share the work on their reference.

    The options are those of `xrqa score`. Here `display` may also be a `Display`, `roi` a `Region`, `model` a
    `Regressor`, `gaze` one point or one for each frame, and a size (width, height).

    Args:
        metrics: Names from `list_metrics`, or "all" for the general ones that apply. By default the model's, or HoloQA.
        progress: Called with the frames done, and with the number expected if the header gives one.
    """
    plan = ScorePlan(score_options("score_files", options), metrics)
    results = []
    for own in results_of_each(
        [test] if isinstance(test, str | os.PathLike) else list(test), reference, plan, progress
    ):
        if isinstance(own, InputError):
            raise own
        results += own
    return results
