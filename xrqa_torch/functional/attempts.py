"""Running metrics on open files. What goes wrong for one metric or test leaves the others alone."""

from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import replace
from statistics import fmean
from typing import Any, NamedTuple

import torch

from xrqa_torch.errors import InputError, warn
from xrqa_torch.files import PathLike
from xrqa_torch.functional.conditions import EYES, Conditions
from xrqa_torch.functional.metric_info import MetricInfo
from xrqa_torch.functional.opened import Opened, Progress, open_together
from xrqa_torch.functional.scorers import Chunk, Outcome
from xrqa_torch.media.clip import Clip
from xrqa_torch.media.reading import open_clip
from xrqa_torch.tensor_checks import check_min_side
from xrqa_torch.vision.display import Display

# Each test in a pass holds a quarter second of its own luminance, and a few frames more.
_MOST_TOGETHER, _MOST_BYTES_TOGETHER = 8, 2**31
# The feature that a companion gives, when it is compared by a metric that does not read it itself.
_COMPARED = {"background": "background", "displayed": "type1"}


class Scored(NamedTuple):
    """One test. `settings` tell how it was read, and `outcomes` has one entry for each metric."""

    frames: int
    settings: dict[str, Any]
    outcomes: list[Outcome | InputError]


def _check_transfer(clip: Clip, display: Display) -> None:
    wanted = "sdr" if display.transfer == "srgb" else display.transfer
    if wanted == "linear":
        raise InputError(
            f"{clip.path}: holds display-encoded values, but the display {display.name} takes linear light"
        )
    if wanted == "hlg" and clip.details["codec"] == "exr":
        raise InputError(f"{clip.path}: linear light needs an SDR or a PQ display, and {display.name} takes HLG")
    if clip.transfer == "sdr" != wanted:
        raise InputError(f"{clip.path}: is tagged as SDR, but the display {display.name} takes {wanted.upper()}")
    if clip.transfer not in (None, wanted):
        kind = "is an SDR display" if wanted == "sdr" else f"takes {wanted.upper()}"
        problem = f"is HDR ({str(clip.transfer).upper()}), but {display.name} {kind}"
        raise InputError(f"{clip.path}: {problem}; try standard_hdr_{clip.transfer}")
    if clip.transfer is None and wanted != "sdr":
        warn(f"{clip.path}: no transfer tag, so read as {wanted.upper()}, which {display.name} takes")


class _Attempt:
    """One metric on one test."""

    def __init__(self, opened: Opened, place: int, info: MetricInfo) -> None:
        self.problem: InputError | None = None
        self._opened, self._test, self._info = opened, opened.tests[place], info
        conditions = opened.conditions
        self._fusion = conditions.fusion if conditions.owner == info.name else None
        with self._isolated():
            viewing = replace(opened.viewing_of(place), learned=conditions.learned_for(info))
            check_min_side(*viewing.size, info.min_side)
            for clip in (opened.reference, self._test) if info.band_model else ():
                _check_transfer(clip, viewing.recipe.display)
            if ("background" in info.takes or self._fusion) and "background" not in opened.companions:
                raise InputError("needs the background: give --background, or a column of that name")
            self._scorer = info.scorer(viewing)
            compared = (
                _COMPARED.keys() & opened.companions.keys() & set(conditions.companions_for(info)) - set(info.takes)
            )
            self._others = {name: info.scorer(replace(viewing, company=None, place=0)) for name in sorted(compared)}

    @contextmanager
    def _isolated(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            named = str(error).startswith((f"{self._test.path}:", f"{self._opened.reference.path}:"))
            self.problem = error if named else InputError(f"{self._test.path}: {self._info.name}: {error}")

    def push(self, chunk: Chunk) -> None:
        if self.problem is None:
            with self._isolated():
                self._scorer.push(chunk)
                for name, scorer in self._others.items():
                    # The saliency is the reference's, and says nothing of the background.
                    changes: Any = {"reference": chunk.companions[name], "companions": {}}
                    scorer.push(replace(chunk, **changes if name == "background" else {"test": chunk.companions[name]}))

    def _outcome(self) -> Outcome:
        score, per_frame, features, settings = self._scorer.finish()
        features |= {_COMPARED[name]: scorer.finish().score for name, scorer in self._others.items()}
        if self._fusion is not None:
            features["type2"], per_frame = score, []
            score = float(self._fusion(torch.tensor([score, features["background"]], dtype=torch.float64)))
        return Outcome(score, per_frame, features, self._opened.conditions.affecting(self._info) | settings)

    def finish(self) -> Outcome | InputError:
        if self.problem is None:
            with self._isolated():
                return self._outcome()
        assert self.problem is not None
        return self.problem


@torch.no_grad()
def _score_opened(
    opened: Opened, metrics: Sequence[MetricInfo], progress: Progress | None, all_or_none: bool
) -> dict[int, Scored]:
    attempts = {place: [_Attempt(opened, place, info) for info in metrics] for place in opened.tests}

    def going() -> bool:
        for place, own in attempts.items():
            problems = [attempt.problem for attempt in own if attempt.problem is not None]
            if problems and all_or_none:
                opened.problems.setdefault(place, problems[0])
        return any(x.problem is None for place, own in attempts.items() if place not in opened.problems for x in own)

    with closing(opened.all_chunks(progress)) as chunks:
        while going() and (found := next(chunks, None)) is not None:
            for place, chunk in found.items():
                for attempt in attempts[place]:
                    attempt.push(chunk)
    return {
        place: Scored(opened.frames, opened.settings(place), [attempt.finish() for attempt in own])
        for place, own in attempts.items()
        if place not in opened.problems
    }


def _both_eyes(left: Outcome | InputError, right: Outcome | InputError) -> Outcome | InputError:
    if isinstance(left, InputError) or isinstance(right, InputError):
        return left if isinstance(left, InputError) else right
    features = {name: fmean((value, right.features[name])) for name, value in left.features.items()}
    features |= dict(zip(EYES, (left.score, right.score), strict=True))
    per_frame = list(map(fmean, zip(left.per_frame, right.per_frame, strict=True)))
    return Outcome(fmean((left.score, right.score)), per_frame, features, left.settings)


def _score_company(
    tests: Sequence[PathLike],
    reference: PathLike | None,
    metrics: Sequence[MetricInfo],
    conditions: Conditions,
    *how: Any,
) -> list[Scored | InputError]:
    results: dict[int, Scored | InputError] = {}
    for eye in conditions.eyes:
        try:
            with open_together(tests, reference, conditions, eye) as opened:
                found = _score_opened(opened, metrics, *how) | opened.problems
        except InputError as error:
            found = dict.fromkeys(range(len(tests)), error)
        for place, this in found.items():
            if isinstance(other := results.get(place), Scored) and isinstance(this, Scored):
                this = other._replace(outcomes=list(map(_both_eyes, other.outcomes, this.outcomes)))
            results[place] = other if isinstance(other, InputError) else this
    return [results[place] for place in range(len(tests))]


def _company_size(reference: PathLike, conditions: Conditions) -> int:
    with open_clip(reference, conditions.assume) as clip:
        held = 4 * clip.width * clip.height * ((clip.fps or 0) / 4 + 8)
    return max(1, min(_MOST_TOGETHER, int(_MOST_BYTES_TOGETHER / held)))


def score_tests(
    tests: Sequence[PathLike],
    reference: PathLike | None,
    metrics: Sequence[MetricInfo],
    conditions: Conditions,
    progress: Progress | None = None,
    all_or_none: bool = False,
) -> Iterator[Scored | InputError]:
    """Several tests to a pass. A metric that cannot score one gives its reason, or with `all_or_none` fails it."""
    if not (needing := [info.name for info in metrics if info.has_reference]):
        reference = None
    elif reference is None:
        raise InputError(f"{needing[0]} needs a reference: give --ref")
    if reference is None and conditions.alignment.settings():
        raise InputError("resizing, resampling, an offset and trimming are for metrics that have a reference")
    size = (
        1 if reference is None or conditions.alignment.trim or len(tests) == 1 else _company_size(reference, conditions)
    )
    for start in range(0, len(tests), size):
        yield from _score_company(tests[start : start + size], reference, metrics, conditions, progress, all_or_none)
