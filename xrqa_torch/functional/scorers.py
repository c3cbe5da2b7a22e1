"""How a metric takes in a pair of files: chunk by chunk, so that one pass feeds any number of metrics."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from xrqa_torch.files import PathLike
from xrqa_torch.functional.inputs import filter_rate, gaze_for
from xrqa_torch.functional.recipe import Recipe
from xrqa_torch.functional.statistics import Clips, frames_per_chunk
from xrqa_torch.media.clip import Clip
from xrqa_torch.media.frame import Frame, stack_frames
from xrqa_torch.models.band_metric import BandMetric, Statistics
from xrqa_torch.vision.windows import Windows


@dataclass(frozen=True)
class Learned:
    """The options of `score_files` for the metrics that stand on networks."""

    model: PathLike | None = None
    backbone: str | None = None
    weights: PathLike | None = None
    feature_folder: Path | None = None


@dataclass
class Company:
    """The tests that go through one pass with their reference, and the work that they share in it."""

    count: int = 1
    streams: dict[type, Any] = field(default_factory=dict)
    # Of the current chunk.
    tests: list[list[Frame]] = field(default_factory=list)
    measured: dict[type, Statistics] = field(default_factory=dict)


@dataclass(frozen=True)
class Viewing:
    """What is known of a pair before its frames come.

    `area` is their (H, W), and `size` that of the windows in them that are scored. `fps` is None for an image. In a
    `company`, this test is number `place`.
    """

    area: tuple[int, int]
    size: tuple[int, int]
    fps: float | None
    recipe: Recipe
    has_gaze: bool
    device: torch.device
    engine: str = "auto"
    learned: Learned = field(default_factory=Learned)
    test: Clip | None = None
    company: Company | None = None
    place: int = 0

    def build(self, kind: type[BandMetric]) -> BandMetric:
        return kind(self.recipe.display, self.fps and filter_rate(self.fps), self.recipe.foveated)


@dataclass
class Chunk:
    """Consecutive frames of both files, with their gaze [1, T or 1, 2] on the scoring device.

    `companions` has the same frames of the "background", the "displayed" overlay and the "saliency", where given.
    """

    test: list[Frame]
    reference: list[Frame]
    gaze: Tensor | None
    device: torch.device
    windows: Windows | None = None
    companions: dict[str, list[Frame]] = field(default_factory=dict)

    def companion(self, name: str) -> Tensor | None:
        """[1, 3, T, H, W] in 0..1."""
        return stack_frames(self.companions[name], self.device) if name in self.companions else None

    @cached_property
    def clips(self) -> Clips:
        """As tensors [1, 3, T, H, W] in 0..1, converted once for all the metrics that ask."""
        return Clips(
            stack_frames(self.test, self.device), stack_frames(self.reference, self.device), self.gaze, self.windows
        )

    def parts(self) -> Iterator[Clips]:
        """`clips`, in as many frames at a time as suit the modules. Each part is converted only when it is due."""
        frames = len(self.test)
        size = frames_per_chunk(frames, self.test[0].height * self.test[0].width, self.device)
        if size >= frames:
            yield self.clips
            return
        for start in range(0, frames, size):
            test, reference = (
                stack_frames(clip[start : start + size], self.device) for clip in (self.test, self.reference)
            )
            yield Clips(
                test,
                reference,
                gaze_for(self.gaze, start, start + size),
                self.windows and self.windows.part(start, start + size),
            )

    @cached_property
    def _cut(self) -> "Chunk":
        assert self.windows is not None
        height, width = self.windows.size
        boxes = [(x, y, x + width, y + height) for x, y in self.windows.corners.tolist()]

        def cut(clip: list[Frame]) -> list[Frame]:
            return [frame.crop(*box) for frame, box in zip(clip, boxes, strict=True)]

        companions = {name: cut(clip) for name, clip in self.companions.items()}
        return Chunk(cut(self.test), cut(self.reference), self.gaze, self.device, None, companions)

    @property
    def windowed(self) -> "Chunk":
        """Cut to the windows, for the metrics that have no temporal filter."""
        return self if self.windows is None else self._cut


class Outcome(NamedTuple):
    score: float
    per_frame: list[float]
    features: dict[str, float]
    settings: dict[str, Any]


class Scorer(Protocol):
    def push(self, chunk: Chunk) -> None: ...

    def finish(self) -> Outcome: ...
