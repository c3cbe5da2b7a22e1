"""A metric that stands on the HVS simulator, on files."""

import torch
from torch import Tensor

from xrqa_torch.functional.scorers import Chunk, Company, Outcome, Viewing
from xrqa_torch.models.band_metric import BandMetric, Statistics
from xrqa_torch.models.streams import CompiledStream, ModuleStream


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
    """A `BandMetric` on files: fused from the decoded planes on the CPU, and else through its modules."""

    def __init__(self, kind: type[BandMetric], viewing: Viewing) -> None:
        self.model = viewing.build(kind)
        self._modules = (CompiledStream if viewing.engine == "compiled" else ModuleStream)(self.model)
        self._fused, self._company, self._place = None, viewing.company, viewing.place
        if viewing.engine == "auto" and viewing.device.type == "cpu":
            from xrqa_torch.kernels.stream import CHUNK_FRAMES, FusedStream

            company, chunk = viewing.company or Company(), CHUNK_FRAMES if viewing.fps else 1
            if kind not in company.streams:
                company.streams[kind] = FusedStream(
                    self.model, *viewing.area, chunk, window=viewing.size, tests=company.count
                )
            self._fused = company.streams[kind]
        self._bands, self._colour = FrameLog(), FrameLog()

    def _measure_fused(self, chunk: Chunk) -> Statistics:
        """The first of a company to ask measures for all."""
        assert self._fused is not None
        company, kind = self._company or Company(tests=[chunk.test]), type(self.model)
        if kind not in company.measured:
            company.measured[kind] = self._fused.measure_all(company.tests, chunk.reference, chunk.gaze, chunk.windows)
        return Statistics(*(values[self._place, None] for values in company.measured[kind]))

    def push(self, chunk: Chunk) -> None:
        if self._fused:
            parts = [self._measure_fused(chunk)]
        else:
            parts = [self._modules.measure(*part) for part in chunk.parts()]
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
