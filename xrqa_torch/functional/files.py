"""Scoring a test file against its reference, in one streamed pass."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from typing import Any

import torch

from xrqa_torch import __version__
from xrqa_torch.errors import InputError, warn
from xrqa_torch.files import PathLike
from xrqa_torch.functional.catalogue import find_metrics
from xrqa_torch.functional.conditions import Conditions
from xrqa_torch.functional.inputs import Gaze, gaze_for
from xrqa_torch.functional.metric_info import MetricInfo
from xrqa_torch.functional.scorers import Chunk, Outcome, Scorer, Viewing
from xrqa_torch.media.clip import Clip
from xrqa_torch.media.reading import check_pair, open_clip, paired_chunks
from xrqa_torch.tensor_checks import check_min_side
from xrqa_torch.vision.display import DEFAULT_DISPLAY, Display, DisplayLike

RESULT_VERSION = 1
_CHUNK_FRAMES = 4

Progress = Callable[[int, int | None], None]


@dataclass(frozen=True)
class Result:
    """One metric's verdict on one test file. `settings` holds all that the score depends on, besides the pixels."""

    test: str
    reference: str
    metric: str
    score: float
    frames: int
    per_frame: list[float]
    features: dict[str, float]
    settings: dict[str, Any]


def _check_transfer(clip: Clip, display: Display) -> None:
    if display.transfer == "linear":
        raise InputError(
            f"{clip.path}: holds display-encoded values, but the display {display.name} takes linear light"
        )
    if clip.transfer == "hlg":
        raise InputError(
            f"{clip.path}: is HDR with the HLG transfer function, which is not supported; convert it to PQ"
        )
    if clip.transfer == "pq" and display.transfer != "pq":
        raise InputError(f"{clip.path}: is HDR (PQ), but {display.name} is an SDR display; try standard_hdr_pq")
    if clip.transfer == "sdr" and display.transfer == "pq":
        raise InputError(f"{clip.path}: is tagged as SDR, but the display {display.name} takes PQ")
    if clip.transfer is None and display.transfer == "pq":
        warn(f"{clip.path}: no transfer tag, so read as PQ, which {display.name} takes")


@dataclass(frozen=True)
class Pair:
    """A test and its reference, open and known to be comparable."""

    test: Clip
    reference: Clip
    viewing: Viewing
    conditions: Conditions

    def chunks(self, progress: Progress | None = None) -> Iterator[Chunk]:
        track = None if self.conditions.gaze is None else self.conditions.gaze.to(self.viewing.device)
        points = 1 if track is None else track.shape[1]
        done = 0
        with closing(paired_chunks(self.test, self.reference, _CHUNK_FRAMES)) as decoded:
            for test, reference in decoded:
                start, done = done, done + len(test)
                if points == 1 or done <= points:
                    yield Chunk(test, reference, gaze_for(track, start, done), self.viewing.device)
                # Hand the frames back to the decoders before they fill the next chunk.
                test.clear()
                reference.clear()
                if progress:
                    progress(done, self.reference.expected_frames)
        if points not in (1, done):
            raise InputError(f"{self.test.path}: has {done} frames, but the gaze has {points} points")

    def settings(self) -> dict[str, Any]:
        return {
            "format_version": RESULT_VERSION,
            "xrqa_version": __version__,
            "size": [self.viewing.width, self.viewing.height],
            "fps": self.viewing.fps,
            "test": self.test.details,
            "reference": self.reference.details,
        }


@contextmanager
def open_pair(test: PathLike, reference: PathLike, conditions: Conditions) -> Iterator[Pair]:
    with open_clip(reference, conditions.assume) as theirs, open_clip(test, conditions.assume) as ours:
        check_pair(ours, theirs)
        for clip in (theirs, ours):
            _check_transfer(clip, conditions.display)
        viewing = Viewing(
            ours.height, ours.width, theirs.fps, conditions.display, conditions.foveated, conditions.device
        )
        yield Pair(ours, theirs, viewing, conditions)


def _size_problem(pair: Pair, info: MetricInfo) -> InputError | None:
    try:
        check_min_side(pair.viewing.height, pair.viewing.width, info.min_side)
    except InputError as error:
        return InputError(f"{pair.test.path}: {error} for {info.name}")
    return None


def _finish(pair: Pair, info: MetricInfo, scorer: Scorer) -> Outcome | InputError:
    outcome = scorer.finish()
    if not math.isfinite(outcome.score):
        return InputError(
            f"{pair.test.path}: {info.name} is undefined for this pair, as it can be on flat or black frames"
        )
    return outcome._replace(settings=pair.conditions.affecting(info) | outcome.settings | info.source())


@torch.no_grad()
def score_pair(
    pair: Pair, metrics: Sequence[MetricInfo], progress: Progress | None = None
) -> list[Outcome | InputError]:
    """All metrics in one pass. One that cannot score this pair gives its reason, and does not stop the others."""
    problems = {info: _size_problem(pair, info) for info in metrics}
    scorers = {info: info.scorer(pair.viewing) for info in metrics if problems[info] is None}
    for chunk in pair.chunks(progress) if scorers else ():
        for scorer in scorers.values():
            scorer.push(chunk)
    return [problems[info] or _finish(pair, info, scorers[info]) for info in metrics]


def score_files(
    test: PathLike,
    reference: PathLike,
    metrics: str | Sequence[str] = "holoqa",
    *,
    display: DisplayLike = DEFAULT_DISPLAY,
    foveated: bool | None = None,
    gaze: Gaze | PathLike = None,
    device: str | torch.device = "cpu",
    assume_matrix: str | None = None,
    assume_range: str | None = None,
    progress: Progress | None = None,
) -> list[Result]:
    """Score a video or an image against its reference: one `Result` for each metric named.

    Args:
        metrics: Names from `list_metrics`, or "all".
        display, foveated: As for `holoqa`.
        gaze: One point, one for each frame, or a table of them with the columns x and y.
        device: "cpu" or a CUDA device.
        assume_matrix, assume_range: For streams without colour tags: "bt601", "bt709" or "bt2020"; "limited" or "full".
        progress: Called with the frames done, and with the number expected if the header gives one.
    """
    chosen = find_metrics(metrics)
    for info in chosen:
        info.source()  # Names missing weights before any decoding.
    conditions = Conditions.resolve(display, foveated, gaze, device, assume_matrix, assume_range)
    with open_pair(test, reference, conditions) as pair:
        for problem in filter(None, (_size_problem(pair, info) for info in chosen)):
            raise problem
        outcomes = score_pair(pair, chosen, progress)
    results = []
    for info, outcome in zip(chosen, outcomes, strict=True):
        if isinstance(outcome, InputError):
            raise outcome
        score, per_frame, features, settings = outcome
        names = str(test), str(reference), info.name
        results.append(Result(*names, score, len(per_frame), per_frame, features, pair.settings() | settings))
    return results
