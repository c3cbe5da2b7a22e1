"""One pass over a reference and its tests, which feeds every metric. Stereo takes one pass for each eye."""

from collections.abc import Iterator, Sequence
from contextlib import closing
from statistics import fmean
from typing import Any, NamedTuple

import torch

from xrqa_torch.errors import InputError
from xrqa_torch.files import PathLike
from xrqa_torch.functional.streaming import Outcome
from xrqa_torch.media.clip import Progress
from xrqa_torch.media.options import EYES
from xrqa_torch.media.reading import open_clip
from xrqa_torch.scoring.jobs import MetricJob
from xrqa_torch.scoring.plan import ScorePlan
from xrqa_torch.scoring.sources import AlignedClips, open_aligned

# Each test in a pass holds a quarter second of its own luminance, and a few frames more.
_MOST_TOGETHER, _MOST_BYTES_TOGETHER = 8, 2**31


class Scored(NamedTuple):
    """One test. `settings` tell how it was read, and `outcomes` has one entry for each of the plan's metrics."""

    frames: int
    settings: dict[str, Any]
    outcomes: list[Outcome | InputError]


@torch.no_grad()
def _run_pass(sources: AlignedClips, progress: Progress | None, all_or_none: bool) -> dict[int, Scored]:
    jobs = {index: [MetricJob(sources, index, info) for info in sources.plan.metrics] for index in sources.tests}

    def going() -> bool:
        for index, own in jobs.items():
            problems = [job.problem for job in own if job.problem is not None]
            if problems and all_or_none:
                sources.problems.setdefault(index, problems[0])
        return any(job.problem is None for index, own in jobs.items() if index not in sources.problems for job in own)

    with closing(sources.all_chunks(progress)) as chunks:
        while going() and (found := next(chunks, None)) is not None:
            for index, chunk in found.items():
                for job in jobs[index]:
                    job.push(chunk)
    return {
        index: Scored(sources.frames, sources.settings(index), [job.finish() for job in own])
        for index, own in jobs.items()
        if index not in sources.problems
    }


def _both_eyes(left: Outcome | InputError, right: Outcome | InputError) -> Outcome | InputError:
    if isinstance(left, InputError) or isinstance(right, InputError):
        return left if isinstance(left, InputError) else right
    features = {name: fmean((value, right.features[name])) for name, value in left.features.items()}
    features |= dict(zip(EYES, (left.score, right.score), strict=True))
    per_frame = list(map(fmean, zip(left.per_frame, right.per_frame, strict=True)))
    return Outcome(fmean((left.score, right.score)), per_frame, features, left.settings)


def _score_together(
    tests: Sequence[PathLike], reference: PathLike | None, plan: ScorePlan, progress: Progress | None, all_or_none: bool
) -> list[Scored | InputError]:
    results: dict[int, Scored | InputError] = {}
    for eye in plan.reading.eyes:
        try:
            with open_aligned(tests, reference, plan, eye) as sources:
                found = _run_pass(sources, progress, all_or_none) | sources.problems
        except InputError as error:
            found = dict.fromkeys(range(len(tests)), error)
        for index, this in found.items():
            if isinstance(other := results.get(index), Scored) and isinstance(this, Scored):
                this = other._replace(outcomes=list(map(_both_eyes, other.outcomes, this.outcomes)))
            results[index] = other if isinstance(other, InputError) else this
    return [results[index] for index in range(len(tests))]


def _tests_per_pass(reference: PathLike, plan: ScorePlan) -> int:
    with open_clip(reference, plan.reading) as clip:
        held = 4 * clip.width * clip.height * ((clip.fps or 0) / 4 + 8)
    return max(1, min(_MOST_TOGETHER, int(_MOST_BYTES_TOGETHER / held)))


def score_tests(
    tests: Sequence[PathLike],
    reference: PathLike | None,
    plan: ScorePlan,
    progress: Progress | None = None,
    all_or_none: bool = False,
) -> Iterator[Scored | InputError]:
    """Several tests to a pass. A metric that cannot score one gives its reason, or with `all_or_none` fails it."""
    if not (needing := [info.name for info in plan.metrics if info.has_reference]):
        reference = None
    elif reference is None:
        raise InputError(f"{needing[0]} needs a reference: give --ref")
    if reference is None and plan.alignment.given():
        raise InputError("resizing, resampling, an offset and trimming are for metrics that have a reference")
    size = 1 if reference is None or plan.alignment.trim or len(tests) == 1 else _tests_per_pass(reference, plan)
    for start in range(0, len(tests), size):
        yield from _score_together(tests[start : start + size], reference, plan, progress, all_or_none)
