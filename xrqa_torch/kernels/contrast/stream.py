"""Runs the kernels over a clip: decoded frames in, maps of damage out, in constant memory."""

from collections.abc import Sequence
from functools import lru_cache, partial

import numpy as np
import torch
from torch import Tensor

from xrqa_torch.kernels.contrast.channels import advance
from xrqa_torch.kernels.contrast.damage import Placing, Scratch, gain_table, measure_stored, measure_tile
from xrqa_torch.kernels.contrast.tiles import MARGIN_COLUMNS, PLANE_SIZE, store_tile, tile_grid
from xrqa_torch.kernels.jit import Array, aligned_empty, f32, read_only
from xrqa_torch.kernels.workers import Workers
from xrqa_torch.media.frame import Frame
from xrqa_torch.models.holoqa.contrast import ContrastModel, Damage
from xrqa_torch.vision import csf
from xrqa_torch.vision.cells import BEFORE
from xrqa_torch.vision.display import Display
from xrqa_torch.vision.opponent import OPPONENT_WEIGHTS
from xrqa_torch.vision.windows import Windows


@lru_cache(maxsize=8)
def _table(display: Display) -> Array:
    return gain_table(ContrastModel(display, fps=30))


def _placing(model: ContrastModel, band: int, size: tuple[int, int]) -> Placing:
    x, y, frequency = model.placed(band, size, torch.empty(0, dtype=torch.float32, device="cpu"))
    octaves = frequency.clamp(*csf.FREQUENCY_RANGE).log2().expand(len(y), len(x)).numpy()
    x_angles, y_angles = (angles.numpy() * f32(model.foveated) for angles in (x, y))
    head = model.head
    squares = (head.lost, head.gained, head.changed, 1 / head.masking_onset, head.threshold)
    constants = [*np.square(squares), 1 / head.saturation, *np.square(head.channel_weights)]
    # A tile's columns are filled up to whole vectors.
    octaves, x_angles = (
        np.ascontiguousarray(np.pad(octaves, ((0, 0), (0, 4)), "edge")),
        np.pad(x_angles, (0, 4), "edge"),
    )
    gain, shift = f32(model.amplitude(band) ** 2), f32(2.0**-band)
    return Placing(octaves, x_angles, y_angles, _table(model.display), np.array(constants, f32), gain, shift)


class _Level:
    """One band's tiles, and room for what they give for each frame of a chunk."""

    def __init__(self, model: ContrastModel, band: int, size: tuple[int, int], frames: int, tests: int) -> None:
        height, width = (-(-side // 2**band) for side in size)
        self.tiles, self.box = np.array(tile_grid(height, width)), np.array([0, 0, height, width])
        self.placing = _placing(model, band, size)
        self.coarser = aligned_empty(
            frames, tests + 1, 3 + model.channels.is_moving, (height + 1) // 2, (width + 1) // 2
        )
        self.damage = aligned_empty(frames, tests, *(-(-side // model.step(band)) for side in size))


class FusedContrastStream:
    """The fused counterpart of `ContrastStream`, for one clip on the CPU. It uses `torch.get_num_threads()` threads.

    It takes up to `chunk` frames at a time. With `is_encoded`, they hold the result of the model's `encoding`, and are
    not clipped. `window` is the (h, w) of the windows that it will be given, if they move. Several `tests` share the
    work on their reference.
    """

    def __init__(
        self,
        model: ContrastModel,
        area: tuple[int, int],
        chunk: int,
        is_encoded: bool = False,
        window: tuple[int, int] | None = None,
        tests: int = 1,
    ) -> None:
        if not model.has_kernel:
            raise TypeError(f"{type(model).__name__} has not opted in to a kernel, so only its modules can score it")
        self.model, self._area, self._size, self._seen = model, area, window or area, 0
        # HLG's channels act on each other, so its module encodes it.
        self._by_module = model.display.transfer in ("hlg", "linear") and not is_encoded
        self._limits = (-1e9, 1e9) if is_encoded else model.encoding.limits or (0, 1)
        channels = model.channels
        self._taps, self._rates = (
            np.array(channels.taps, f32),
            np.array([[*channels.rates, channels.transient_gain], [1, 1, 1, 0]], f32),
        )
        self._tiles = np.array(tile_grid(*area))
        # Each tile remembers its own margins too, so that no tile waits for another.
        self._steady = aligned_empty(len(self._tiles) * channels.is_moving, tests + 1, 3, PLANE_SIZE)
        self._past = aligned_empty(len(self._tiles), tests + 1, 3, len(self._taps) - 1, PLANE_SIZE)
        self._levels = [_Level(model, band, self._size, chunk, tests) for band in range(model.band_count)]
        self._chunk, self._whole = (
            chunk,
            None if window is None else aligned_empty(chunk, *self._levels[0].coarser.shape[1:3], *area),
        )
        self._workers = Workers(area[0] * area[1], len(self._tiles), partial(Scratch.for_tests, tests))

    def _source(self, frame: Frame) -> tuple[tuple[Array, ...], tuple[bool, bool], Array]:
        if self._by_module:
            frame = Frame.from_rgb(self.model.encoding(frame.rgb()[None])[0].numpy())
        coding, weights = frame.coding, [(*row, 0) for row in OPPONENT_WEIGHTS[self.model.display.gamut]]
        of_planes, of_rgb = (*coding.matrix, coding.offsets, (*self._limits, 0)), (*np.eye(4, 3), (-1e9, 1e9, 0))
        numbers = np.array([[*of_planes, *weights], [*of_rgb, *weights]], f32)
        return tuple(map(read_only, frame.planes)), (coding.half_width, coding.half_height), numbers

    def _angles(self, gaze: Tensor | None, frames: int) -> Array:
        angles = np.zeros((frames, 2), f32)
        if gaze is not None and self.model.foveated:
            for axis, pixels in enumerate(reversed(self._size)):
                angles[:, axis] = self.model.geometry.angle(gaze[0, :, axis].float(), pixels).numpy()
        return angles

    def _take_in(self, index: int, sources: list[list[tuple]], angles: Array, scratch: Scratch) -> None:
        """One tile of every frame: its channels, and unless there are windows to cut, its finest band."""
        tile, finest, is_moving = self._tiles[index], self._levels[0], self.model.channels.is_moving
        steady, past = self._steady[index] if is_moving else scratch.steady, self._past[index]
        for frame, videos in enumerate(sources):
            seen = (self._seen + frame) * is_moving
            for video, source in enumerate(videos):
                state = past[video], steady[video], scratch.transient[video]
                advance(*source, self._area, tile, seen, self._taps, self._rates, *state, scratch.work)
            if self._whole is None:
                results = finest.coarser[frame], finest.damage[frame]
                measure_tile(steady, scratch.transient, tile, finest.placing, angles[frame], scratch, *results)
                continue
            top, left, rows, stride = tile.tolist()
            for video, whole in enumerate(self._whole[frame]):
                for channel, plane in zip((*steady[video], scratch.transient[video]), whole, strict=False):
                    store_tile(
                        channel[BEFORE * (stride + 1) :], stride, top, left, rows, stride - MARGIN_COLUMNS, plane
                    )

    def _measure_stored(self, band: int, index: int, boxes: Sequence[Array], angles: Array, scratch: Scratch) -> None:
        level, source = self._levels[band], self._levels[band - 1].coarser if band else self._whole
        assert source is not None
        for frame, box in enumerate(boxes):
            results = level.coarser[frame], level.damage[frame]
            measure_stored(source[frame], box, level.tiles[index], level.placing, angles[frame], scratch, *results)

    def damage(
        self, tests: Sequence[Sequence[Frame]], reference: Sequence[Frame], gaze: Tensor | None, windows: Windows | None
    ) -> Damage:
        """The next frames, with `gaze` [1, frames or 1, 2] in pixels. The batch has one entry for each test.

        The maps are overwritten by the next call.
        """
        frames = len(reference)
        sources = [[self._source(frame) for frame in videos] for videos in zip(*tests, reference, strict=True)]
        angles = self._angles(gaze, frames)
        self._workers.run([partial(self._take_in, index, sources, angles) for index in range(len(self._tiles))])
        self._seen += frames
        for band, level in enumerate(self._levels):
            if band == 0 and windows is None:
                continue
            boxes = [level.box] * frames
            if band == 0 and windows is not None:
                boxes = [np.array([y, x, *self._size]) for x, y in windows.corners.tolist()]
            self._workers.run([partial(self._measure_stored, band, x, boxes, angles) for x in range(len(level.tiles))])
        # The base has a handful of samples, and is left to the modules.
        videos = torch.from_numpy(self._levels[-1].coarser[:frames]).movedim(0, 2)
        energies, lightness = self.model.base(videos[:-1], videos[-1:].expand_as(videos[:-1]), self._size, gaze)
        maps = [torch.from_numpy(level.damage[:frames]).transpose(0, 1) for level in self._levels]
        return Damage([*maps, self.model.head.damage(energies, is_base=True)], lightness, self._size)
