"""One level of the pyramid: its strips, its geometry and its buffers."""

import numpy as np
import torch

from xrqa_torch.kernels.band import Workspace, measure_strip
from xrqa_torch.kernels.jit import Array, aligned_empty, f32
from xrqa_torch.kernels.sensitivity import place_rows, tables
from xrqa_torch.models.band_metric import BandMetric
from xrqa_torch.models.holoqa.maps import BLOCK, WINDOW
from xrqa_torch.vision.hvs import band_gain
from xrqa_torch.vision.pyramid import band_frequency

# A multiple of 10, so that strips hold whole blocks and start on even rows. Fixed, so that the order of the sums, and
# with it the result, is the same on any number of threads.
STRIP_ROWS = 80


class Level:
    """Measures one band of up to `frames` frames, a strip at a time, and leaves the next level in `coarser`."""

    def __init__(self, metric: BandMetric, band: int, frame_size: tuple[int, int], frames: int, tests: int) -> None:
        assert metric.kernel is not None
        hvs, self._structure = metric.hvs, metric.kernel.structure
        self.height, self.width = (-(-side // 2**band) for side in frame_size)
        self.strips = [(start, min(start + STRIP_ROWS, self.height)) for start in range(0, self.height, STRIP_ROWS)]
        channels = len(hvs.temporal.taps)
        self.coarser = aligned_empty(frames, tests + 1, channels, (self.height + 1) // 2, (self.width + 1) // 2)
        self._sums = np.zeros((frames, len(self.strips), tests, channels, 3, 2))
        self._gain, self._power = f32(band_gain(band)), f32(metric.kernel.masking_norm)
        self._table, self._gains = tables()

        if hvs.foveated:
            like = torch.empty(0, dtype=torch.float32, device="cpu")
            x = hvs.geometry.sample_angles(self.width, frame_size[1], like)
            y = hvs.geometry.sample_angles(self.height, frame_size[0], like)
            self._x, self._y, ppd = x.numpy(), y.numpy(), hvs.geometry.local_ppd(x, y).numpy()
            self._placed = [slice(start, min(stop + WINDOW - 1, self.height)) for start, stop in self.strips]
        else:
            self._x, self._y = np.zeros(self.width, f32), np.zeros(1, f32)
            ppd = np.full((1, self.width), hvs.display.ppd, f32)
            self._placed = [slice(0, 1)] * len(self.strips)
        self._frequency = ppd * f32(band_frequency(band))
        self._places = [aligned_empty(rows.stop - rows.start, 3, self.width) for rows in self._placed]
        self._placed_for = [b""] * len(self.strips)

    def measure(self, strip: int, pixels: Array, top: int, gaze: Array, work: Workspace) -> None:
        """`pixels` [frames, videos, channels, rows, w] holds the rows from `top`; `gaze` is [frames, 2] degrees."""
        start, stop = self.strips[strip]
        rows, places = self._placed[strip], self._places[strip]
        self._sums[:, strip] = 0
        for frame, looking in enumerate(gaze):
            if looking.tobytes() != self._placed_for[strip]:
                place_rows(self._frequency[rows], self._x, self._y[rows], looking, self._gains, places)
                self._placed_for[strip] = looking.tobytes()
            measure_strip(
                pixels[frame], top, self.height, start, stop, places, self._table, self._gain, self._power,
                self._structure, self.coarser[frame], work, self._sums[frame, strip],
            )  # fmt: skip

    def moments(self, frames: int) -> Array:
        """[frames, tests, channels, maps, (mean, std)] of the strips last measured."""
        height, width = self.height, self.width
        windows = (height - WINDOW + 1) * (width - WINDOW + 1)
        counts = np.array([windows, (height // BLOCK) * (width // BLOCK), height * width]).clip(min=1)
        mean, square = np.moveaxis(self._sums[:frames].sum(1) / counts[:, None], -1, 0)
        # One sample has no spread, but its square was rounded.
        return np.stack([mean, np.sqrt((square - mean**2).clip(min=0)) * (counts > 1)], axis=-1)
