"""A tile's damage from its channels. Repeats `ContrastHead.damage`, and looks `ContrastModel.gains` up in a table."""

import math
from typing import NamedTuple

import numpy as np
import torch

from xrqa_torch.kernels.contrast import bands
from xrqa_torch.kernels.contrast.tiles import MARGIN_COLUMNS, PLANE_SIZE, TILE_COLUMNS, TILE_ROWS, load_tile, store_tile
from xrqa_torch.kernels.fastmath import log2
from xrqa_torch.kernels.jit import Array, aligned_empty, f32, kernel
from xrqa_torch.models.holoqa.contrast import ContrastModel
from xrqa_torch.models.holoqa.contrast_head import ENERGY_FLOOR
from xrqa_torch.vision import csf
from xrqa_torch.vision.cells import CELL

_CELLS = TILE_ROWS * TILE_COLUMNS // CELL**2
_LOWEST_OCTAVE = math.log2(csf.FREQUENCY_RANGE[0])
_OCTAVES, _ROWS_PER_OCTAVE, _LEVELS = 14, 16, 128


def gain_table(model: ContrastModel) -> Array:
    """[frequencies × levels × 4 channels], flat. Levels go by their roots, since the gains change fast near black."""
    steps = torch.arange(_OCTAVES * _ROWS_PER_OCTAVE, dtype=torch.float64, device="cpu")
    levels = (torch.arange(_LEVELS + 2, dtype=torch.float64, device="cpu") / _LEVELS).square()
    gains = model.gains(2 ** (_LOWEST_OCTAVE + steps[:, None] / _ROWS_PER_OCTAVE), levels[None, None])[0]
    return torch.nn.functional.pad(gains.permute(1, 2, 0), (0, 4 - len(gains))).float().flatten().numpy()


class Scratch(NamedTuple):
    """One thread's room for a tile."""

    work: Array  # [4, plane]
    steady: Array  # [videos, 3, plane]: the channels, where they are not a clip's memory
    transient: Array  # [videos, plane]
    bands: Array  # [(a test's, the reference's), plane]
    coarse: Array  # [(a test's, the reference's), plane]
    sums: Array  # [5, 4 × cells]
    cells: Array  # [9, cells]
    gains: Array  # [tests, 4 × cells]
    totals: Array  # [tests, cells]

    @classmethod
    def for_tests(cls, tests: int) -> "Scratch":
        planes = [(*count, PLANE_SIZE) for count in ((4,), (tests + 1, 3), (tests + 1,), (2,), (2,))]
        cells = (5, 4 * _CELLS + 16), (9, _CELLS + 16), (tests, 4 * _CELLS), (tests, _CELLS)
        made = cls(*(aligned_empty(*shape) for shape in (*planes, *cells)))
        # What the loops spoil in the margins must not be NaN or denormal, which is slow.
        for array in made:
            array.fill(0)
        return made


class Placing(NamedTuple):
    """One band's geometry, for cells filled up to whole tiles, and its constants."""

    octaves: Array  # [h, w]: log2 of the cycles per degree
    x_angles: Array
    y_angles: Array
    table: Array
    head: Array  # lost², gained², changed², 1 / masking_onset², threshold², 1 / saturation, and the channels' weights²
    squared_amplitude: f32
    shift: f32


@kernel
def _table_rows(placing: Placing, tile: Array, gaze: Array, out: Array) -> None:
    width = (tile[3] - MARGIN_COLUMNS) // CELL
    x_angles, gaze_x = placing.x_angles[tile[1] // CELL :], gaze[0]
    for y in range(tile[2] // CELL):
        octaves, row = placing.octaves[tile[0] // CELL + y, tile[1] // CELL :], out[y * width :]
        dy = placing.y_angles[tile[0] // CELL + y] - gaze[1]
        for x in range(width):
            dx = x_angles[x] - gaze_x
            eccentricity = min(np.sqrt(dx * dx + dy * dy), f32(csf.WIDEST_ECCENTRICITY))
            shrink = f32(csf.MAGNIFICATION_EXPONENT) * log2(f32(1) + eccentricity * f32(1 / csf.MAGNIFICATION_DEGREES))
            row[x] = max(octaves[x] + shrink - f32(_LOWEST_OCTAVE), f32(0)) * f32(_ROWS_PER_OCTAVE)


@kernel
def _table_columns(ours: Array, theirs: Array, rows: int, stride: int, out: Array) -> None:
    """From the mean of both videos' next levels over each cell."""
    width, half = (stride - MARGIN_COLUMNS) // CELL, stride // 2
    for y in range(rows // CELL):
        a, c, row = ours[(2 * y + 1) * half + 1 :], theirs[(2 * y + 1) * half + 1 :], out[y * width :]
        b, d = a[half:], c[half:]
        for x in range(width):
            row[x] = (a[2 * x] + a[2 * x + 1] + b[2 * x] + b[2 * x + 1]) + (
                c[2 * x] + c[2 * x + 1] + d[2 * x] + d[2 * x + 1]
            )
    for x in range(rows // CELL * width):
        out[x] = np.sqrt(min(max(out[x] * f32(1 / 8), f32(0)), f32(1))) * f32(_LEVELS)


@kernel
def _look_up(table: Array, rows: Array, columns: Array, count: int, out: Array) -> None:
    for x in range(count):
        row, column = np.uint32(rows[x]), np.uint32(columns[x])
        down, right = rows[x] - f32(row), columns[x] - f32(column)
        upper = table[np.uint64(4 * (row * (_LEVELS + 2) + column)) :]
        lower = upper[4 * (_LEVELS + 2) :]
        for channel in range(4):
            above = upper[channel] + right * (upper[channel + 4] - upper[channel])
            below = lower[channel] + right * (lower[channel + 4] - lower[channel])
            out[np.uint64(channel * _CELLS + x)] = above + down * (below - above)


@kernel
def _add_channel(
    test: Array, reference: Array, error: Array, gains: Array, scale: f32, weight: f32, head: Array, total: Array
) -> None:
    lost, gained, changed, masking, threshold = head[0], head[1], head[2], head[3], head[4]
    for x in range(len(total)):
        squared = gains[x] * gains[x] * scale + f32(1e-20)
        t, r, e = test[x] * squared + f32(ENERGY_FLOOR), reference[x] * squared + f32(ENERGY_FLOOR), error[x] * squared
        e = e if e > f32(ENERGY_FLOOR) else f32(0)
        gain = np.sqrt(t) - np.sqrt(r)
        part = min(gain * gain, e)
        weighed = (gained if gain > 0 else lost) * part + changed * (e - part)
        total[x] += weight * weighed * e / ((e + threshold) * np.sqrt(f32(1) + min(t, r) * masking))


@kernel
def measure_tile(
    steady: Array,
    transient: Array,
    tile: Array,
    placing: Placing,
    gaze: Array,
    scratch: Scratch,
    coarser: Array,
    damage: Array,
) -> None:
    """Write a tile's part of `damage` [tests, h, w] and of the next level `coarser` [videos, channels, h, w].

    `steady` [videos, 3, plane] and `transient` [videos, plane] have the reference last. `gaze` is in degrees.
    """
    top, left, rows, stride = tile[0], tile[1], tile[2], tile[3]
    width, reference = stride - MARGIN_COLUMNS, len(steady) - 1
    count, work, cells = rows * width // CELL**2, scratch.work[0], scratch.cells
    _table_rows(placing, tile, gaze, cells[8])
    for channel in range(coarser.shape[1]):
        for video in range(reference, -1, -1):
            side = int(video == reference)
            band, coarse = scratch.bands[side], scratch.coarse[side]
            bands.split(steady[video, channel] if channel < 3 else transient[video], rows, stride, work, coarse, band)
            own = coarse[stride // 2 + 1 :]
            store_tile(own, stride // 2, top // 2, left // 2, rows // 2, width // 2, coarser[video, channel])
            bands.energy(band, rows, stride, work, cells[5 + side])
            if video == reference:
                continue
            total = scratch.totals[video, :count]
            if channel == 0:
                _table_columns(coarse, scratch.coarse[1], rows, stride, cells[7])
                _look_up(placing.table, cells[8], cells[7], count, scratch.gains[video])
                for x in range(count):
                    total[x] = 0
            bands.error_energy(band, scratch.bands[1], rows, stride, placing.shift, scratch.sums, cells, cells[7])
            gains, weight = scratch.gains[video, channel * _CELLS :], placing.head[6 + channel]
            _add_channel(cells[5], cells[6], cells[7], gains, placing.squared_amplitude, weight, placing.head, total)
    for video in range(reference):
        total, saturation = scratch.totals[video], placing.head[5]
        for x in range(count):
            total[x] /= np.sqrt(f32(1) + total[x] * saturation)
        store_tile(total, width // CELL, top // CELL, left // CELL, rows // CELL, width // CELL, damage[video])


@kernel
def measure_stored(
    level: Array,
    box: Array,
    tile: Array,
    placing: Placing,
    gaze: Array,
    scratch: Scratch,
    coarser: Array,
    damage: Array,
) -> None:
    """`measure_tile` on the part `box` (top, left, height, width) of a whole level [videos, channels, H, W]."""
    for video in range(len(level)):
        for channel in range(level.shape[1]):
            out = scratch.steady[video, channel] if channel < 3 else scratch.transient[video]
            load_tile(level[video, channel], box, tile, out)
    measure_tile(scratch.steady, scratch.transient, tile, placing, gaze, scratch, coarser, damage)
