"""How a metric takes in a pair of files: chunk by chunk, so that one pass feeds any number of metrics."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from xrqa_torch.functional.inputs import filter_rate
from xrqa_torch.functional.recipe import Recipe
from xrqa_torch.functional.statistics import Clips
from xrqa_torch.media.frame import Frame, stack_frames
from xrqa_torch.models.band_metric import BandMetric, ModuleStream, Statistics
from xrqa_torch.vision.windows import Windows


@dataclass(frozen=True)
class Viewing:
    """What is known of a pair before its frames come.

    `area` is their (H, W), and `size` that of the windows in them that are scored. `fps` is None for an image.
    """

    area: tuple[int, int]
    size: tuple[int, int]
    fps: float | None
    recipe: Recipe
    has_gaze: bool
    device: torch.device

    def build(self, kind: type[BandMetric]) -> BandMetric:
        return kind(self.recipe.display, self.fps and filter_rate(self.fps), self.recipe.foveated)


@dataclass
class Chunk:
    """Consecutive frames of both files, with their gaze [1, T or 1, 2] on the scoring device."""

    test: list[Frame]
    reference: list[Frame]
    gaze: Tensor | None
    device: torch.device
    windows: Windows | None = None

    @cached_property
    def clips(self) -> Clips:
        """As tensors [1, 3, T, H, W] in 0..1, converted once for all the metrics that ask."""
        return Clips(
            stack_frames(self.test, self.device), stack_frames(self.reference, self.device), self.gaze, self.windows
        )

    @cached_property
    def _cut(self) -> "Chunk":
        assert self.windows is not None
        height, width = self.windows.size
        boxes = [(x, y, x + width, y + height) for x, y in self.windows.corners.tolist()]
        test, reference = (
            [f.crop(*box) for f, box in zip(clip, boxes, strict=True)] for clip in (self.test, self.reference)
        )
        return Chunk(test, reference, self.gaze, self.device)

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


class FrameLog:
    """Per-frame values in one growing buffer.

    A small tensor kept from each chunk would pin the freed memory around it, and the process would grow with the clip.
    """

    def __init__(self) -> None:
        self._bytes = bytearray()
        self._shape: tuple[int, ...] = ()

    def extend(self, frames: Tensor) -> None:
        self._shape = frames.shape[1:]
        self._bytes += frames.float().numpy(force=True).tobytes()

    def values(self) -> Tensor:
        return torch.frombuffer(self._bytes, dtype=torch.float32).reshape(-1, *self._shape).clone()


class BandScorer:
    """A `BandMetric` on files: fused from the decoded planes on the CPU, and through its modules on other devices."""

    def __init__(self, kind: type[BandMetric], viewing: Viewing, fused: bool = True) -> None:
        self.model = viewing.build(kind)
        self._modules = ModuleStream(self.model)
        self._fused = None
        if fused and viewing.device.type == "cpu":
            from xrqa_torch.kernels.stream import CHUNK_FRAMES, FusedStream

            self._fused = FusedStream(
                self.model, *viewing.area, CHUNK_FRAMES if viewing.fps else 1, window=viewing.size
            )
        self._bands, self._colour = FrameLog(), FrameLog()

    def push(self, chunk: Chunk) -> None:
        if self._fused:
            parts = [self._fused.measure(chunk.test, chunk.reference, chunk.gaze, chunk.windows)]
        else:
            parts = [self._modules.measure(*part) for part in chunk.clips.chunks()]
        for bands, colour in parts:
            self._bands.extend(bands[0])
            self._colour.extend(colour[0])

    def finish(self) -> Outcome:
        model, statistics = self.model, Statistics(self._bands.values()[None], self._colour.values()[None])
        features = {name: float(value) for name, value in model.named_features(statistics).items()}
        per_frame = model.frame_scores(statistics)[0].tolist()
        return Outcome(
            float(model.score(statistics)), per_frame, features, {"temporal_channels": statistics.bands.shape[2]}
        )
