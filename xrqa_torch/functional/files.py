"""Scoring a test file against its reference, in one streamed pass."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from xrqa_torch import __version__
from xrqa_torch.errors import InputError, warn
from xrqa_torch.files import PathLike
from xrqa_torch.functional.catalogue import find_metric
from xrqa_torch.functional.inputs import Gaze, check_gaze_matters, gaze_for, gaze_track
from xrqa_torch.functional.scorers import Chunk, Viewing
from xrqa_torch.media.clip import Assumptions, Clip
from xrqa_torch.media.reading import check_pair, open_clip, paired_chunks
from xrqa_torch.media.tables import read_table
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
    gaze: Tensor | None

    def chunks(self, progress: Progress | None = None) -> Iterator[Chunk]:
        points = 1 if self.gaze is None else self.gaze.shape[1]
        track = None if self.gaze is None else self.gaze.to(self.viewing.device)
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
        points = [] if self.gaze is None else self.gaze[0].tolist()
        return {
            "format_version": RESULT_VERSION,
            "xrqa_version": __version__,
            "size": [self.viewing.width, self.viewing.height],
            "fps": self.viewing.fps,
            "gaze": "centre" if not points else points[0] if len(points) == 1 else "per frame",
            "device": str(self.viewing.device),
            "test": self.test.details,
            "reference": self.reference.details,
        }


@contextmanager
def open_pair(
    test: PathLike,
    reference: PathLike,
    display: DisplayLike = DEFAULT_DISPLAY,
    foveated: bool | None = None,
    gaze: Gaze | PathLike = None,
    device: str | torch.device = "cpu",
    assume_matrix: str | None = None,
    assume_range: str | None = None,
) -> Iterator[Pair]:
    display, device, track = Display.load(display), find_device(device), read_gaze(gaze)
    check_gaze_matters(track, display, foveated)
    assume = Assumptions(assume_matrix, assume_range)
    with open_clip(reference, assume) as reference_clip, open_clip(test, assume) as test_clip:
        check_pair(test_clip, reference_clip)
        for clip in (reference_clip, test_clip):
            _check_transfer(clip, display)
        viewing = Viewing(clip.height, clip.width, reference_clip.fps, display, foveated, device)
        yield Pair(test_clip, reference_clip, viewing, track)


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
        display, foveated: As for `holoqa`.
        gaze: One point, one for each frame, or a table of them with the columns x and y.
        device: "cpu" or a CUDA device.
        assume_matrix, assume_range: For streams without colour tags: "bt601", "bt709" or "bt2020"; "limited" or "full".
        progress: Called with the frames done, and with the number expected if the header gives one.
    """
    chosen = list(dict.fromkeys(map(find_metric, [metrics] if isinstance(metrics, str) else metrics)))
    with (
        open_pair(test, reference, display, foveated, gaze, device, assume_matrix, assume_range) as pair,
        torch.no_grad(),
    ):
        for info in chosen:
            try:
                check_min_side(pair.viewing.height, pair.viewing.width, info.min_side)
            except InputError as error:
                raise InputError(f"{test}: {error} for {info.name}") from None
        scorers = [info.scorer(pair.viewing) for info in chosen]
        frames = 0
        for chunk in pair.chunks(progress):
            frames += len(chunk.test)
            for scorer in scorers:
                scorer.push(chunk)
        outcomes = [scorer.finish() for scorer in scorers]
    return [
        Result(str(test), str(reference), info.name, score, frames, per_frame, features, pair.settings() | settings)
        for info, (score, per_frame, features, settings) in zip(chosen, outcomes, strict=True)
    ]
