"""Scoring a test file against its reference, in one streamed pass."""

from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from xrqa_torch import __version__
from xrqa_torch.errors import InputError, warn
from xrqa_torch.files import PathLike
from xrqa_torch.functional.catalogue import METRICS, find_metrics
from xrqa_torch.functional.conditions import Conditions
from xrqa_torch.functional.inputs import Gaze, gaze_for, warn_of_odd_gaze
from xrqa_torch.functional.metric_info import MetricInfo
from xrqa_torch.functional.recipe import ModelLike, RegionLike
from xrqa_torch.functional.regions import track_file
from xrqa_torch.functional.scorers import Chunk, Outcome, Viewing
from xrqa_torch.media.clip import Clip
from xrqa_torch.media.frame import Frame
from xrqa_torch.media.reading import check_pair, open_clip, paired_chunks
from xrqa_torch.regions.track import Track
from xrqa_torch.tensor_checks import check_min_side
from xrqa_torch.vision.display import Display, DisplayLike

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


@dataclass
class Pair:
    """A test and its reference, open and known to be comparable. `frames` counts those that have been read."""

    test: Clip
    reference: Clip
    viewing: Viewing
    conditions: Conditions
    track: Track | None
    frames: int = 0

    def _gaze(self) -> Tensor | None:
        gaze, track = self.conditions.gaze, self.track
        if gaze is None:
            return None
        if track is not None and track.windows is not None and gaze.shape[1] not in (1, len(track.boxes)):
            raise InputError(f"{self.test.path}: has {len(track.boxes)} boxes, but the gaze has {gaze.shape[1]} points")
        moved = gaze if track is None else track.move_gaze(gaze)
        return moved if moved is None else moved.to(self.viewing.device)

    def _chunk(self, test: list[Frame], reference: list[Frame], gaze: Tensor | None, start: int) -> Chunk:
        windows = None
        if self.track is not None:
            test, reference = ([frame.crop(*self.track.area) for frame in frames] for frames in (test, reference))
            windows = self.track.windows and self.track.windows.part(start, self.frames)
        return Chunk(test, reference, gaze_for(gaze, start, self.frames), self.viewing.device, windows)

    def chunks(self, progress: Progress | None = None) -> Generator[Chunk, None, None]:
        gaze = self._gaze()
        points = 1 if gaze is None else gaze.shape[1]
        lengths = points, 1 if self.track is None else len(self.track.boxes)
        with closing(paired_chunks(self.test, self.reference, _CHUNK_FRAMES)) as decoded:
            for test, reference in decoded:
                start, self.frames = self.frames, self.frames + len(test)
                # Past the end of the gaze or the boxes, frames are only counted, for the message.
                if all(length == 1 or self.frames <= length for length in lengths):
                    yield self._chunk(test, reference, gaze, start)
                # Hand the frames back to the decoders before they fill the next chunk.
                test.clear()
                reference.clear()
                if progress:
                    progress(self.frames, self.reference.expected_frames)
        if self.track is not None:
            self.track.check_length(self.test.path, self.frames)
        if points not in (1, self.frames):
            raise InputError(
                f"{self.test.path}: has {self.frames} frames, but the gaze has {points} points; fill in any blinks"
            )

    def settings(self) -> dict[str, Any]:
        return {
            "format_version": RESULT_VERSION,
            "xrqa_version": __version__,
            "size": [self.test.width, self.test.height],
            "fps": self.viewing.fps,
            "test": self.test.details,
            "reference": self.reference.details,
            "boxes": self.track and self.track.settings(),
        }


@contextmanager
def open_pair(test: PathLike, reference: PathLike, conditions: Conditions) -> Iterator[Pair]:
    recipe = conditions.recipe
    with open_clip(reference, conditions.assume) as theirs, open_clip(test, conditions.assume) as ours:
        check_pair(ours, theirs)
        warn_of_odd_gaze(conditions.gaze, ours.height, ours.width, recipe.display)
        track = track_file(reference, recipe.region, conditions.assume, conditions.device) if recipe.region else None
        left, top, right, bottom = track.area if track else (0, 0, ours.width, ours.height)
        area = bottom - top, right - left
        viewing = Viewing(
            area, track.size if track else area, theirs.fps, recipe, conditions.gaze is not None, conditions.device
        )
        yield Pair(ours, theirs, viewing, conditions, track)


class _Attempt:
    """One metric on one pair. What goes wrong for it becomes its `problem`, and leaves the others alone."""

    def __init__(self, pair: Pair, info: MetricInfo) -> None:
        self.problem: InputError | None = None
        self._pair, self._info = pair, info
        with self._isolated():
            check_min_side(*pair.viewing.size, info.min_side)
            for clip in (pair.reference, pair.test) if info.band_model else ():
                _check_transfer(clip, pair.viewing.recipe.display)
            self._scorer = info.scorer(pair.viewing)

    @contextmanager
    def _isolated(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            named = str(error).startswith((f"{self._pair.test.path}:", f"{self._pair.reference.path}:"))
            self.problem = error if named else InputError(f"{self._pair.test.path}: {self._info.name}: {error}")

    def push(self, chunk: Chunk) -> None:
        if self.problem is None:
            with self._isolated():
                self._scorer.push(chunk)

    def finish(self) -> Outcome | InputError:
        if self.problem is not None:
            return self.problem
        outcome = self._scorer.finish()
        return outcome._replace(settings=self._pair.conditions.affecting(self._info) | outcome.settings)


@torch.no_grad()
def score_pair(
    pair: Pair, metrics: Sequence[MetricInfo], progress: Progress | None = None, all_or_none: bool = False
) -> list[Outcome | InputError]:
    """All metrics in one pass. One that cannot score this pair gives its reason, or with `all_or_none` raises it."""
    attempts = [_Attempt(pair, info) for info in metrics]

    def going() -> bool:
        problems = [attempt.problem for attempt in attempts if attempt.problem is not None]
        if problems and all_or_none:
            raise problems[0]
        return len(problems) < len(attempts)

    with closing(pair.chunks(progress)) as chunks:
        while going() and (chunk := next(chunks, None)) is not None:
            for attempt in attempts:
                attempt.push(chunk)
    return [attempt.finish() for attempt in attempts]


def score_files(
    test: PathLike,
    reference: PathLike,
    metrics: str | Sequence[str] = "holoqa",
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
    device: str | torch.device = "cpu",
    assume_matrix: str | None = None,
    assume_range: str | None = None,
    progress: Progress | None = None,
) -> list[Result]:
    """Score a video or an image against its reference: one `Result` for each metric named.

    Args:
        metrics: Names from `list_metrics`, or "all" for those that apply to the pair.
        display, foveated, roi, model: As for `holoqa`. The region applies to every metric.
        config, backbone, weights, extended: As for `holoqa_features`.
        gaze: One point, one for each frame, or a table of them with the columns x and y.
        device: "cpu" or a CUDA device.
        assume_matrix, assume_range: For streams without colour tags: "bt601", "bt709" or "bt2020"; "limited" or "full".
        progress: Called with the frames done, and with the number expected if the header gives one.
    """
    chosen = find_metrics(metrics)
    options: dict[str, Any] = {"display": display, "foveated": foveated, "roi": roi, "model": model, "config": config}
    options |= {"backbone": backbone, "weights": weights, "extended": extended}
    conditions = Conditions.resolve(gaze, device, assume_matrix, assume_range, **options)
    conditions.check_metrics(chosen)
    with open_pair(test, reference, conditions) as pair:
        outcomes = score_pair(pair, chosen, progress, all_or_none=len(chosen) < len(METRICS))
    if all(isinstance(outcome, InputError) for outcome in outcomes):
        raise InputError(str(outcomes[0]))
    results = []
    for info, outcome in zip(chosen, outcomes, strict=True):
        if isinstance(outcome, InputError):
            warn(f"{outcome}, so {info.name} is left out")
            continue
        score, per_frame, features, settings = outcome
        names = str(test), str(reference), info.name
        results.append(Result(*names, score, pair.frames, per_frame, features, pair.settings() | settings))
    return results
