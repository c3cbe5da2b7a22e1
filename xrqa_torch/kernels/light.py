"""From decoded planes to luminance and to the cells' mean colour, in one pass. Repeats `Frame.rgb` and `Photometry`."""

import numpy as np

from xrqa_torch.kernels.jit import Array, f32, kernel, reduction
from xrqa_torch.vision.colour import CELL_PIXELS
from xrqa_torch.vision.photometry import LUMINANCE_WEIGHTS, SRGB_GAMMA, SRGB_KNEE, SRGB_OFFSET, SRGB_SLOPE

# How the planes become light: by the sRGB curve, through a table, or not at all because they are light already.
SRGB, TABLE, LIGHT = range(3)
WORK_ROWS = 10

_RED, _GREEN, _BLUE = map(f32, LUMINANCE_WEIGHTS)


def _fit_srgb_power() -> list[f32]:
    """The curved part of sRGB over x², as a polynomial in √x, for x = value + offset."""
    root = np.sqrt(np.geomspace(SRGB_KNEE + SRGB_OFFSET, 1 + SRGB_OFFSET, 200))
    power = root ** (2 * (SRGB_GAMMA - 2)) / (1 + SRGB_OFFSET) ** SRGB_GAMMA
    return list(map(f32, np.polyfit(root, power, 5, w=1 / power)))


_P5, _P4, _P3, _P2, _P1, _P0 = _fit_srgb_power()


@kernel
def _load(upper: Array, lower: Array, share: f32, offset: f32, out: Array) -> None:
    for x in range(len(out)):
        near = f32(upper[x])
        out[x] = near - offset + share * (f32(lower[x]) - near)


@kernel
def _double_width(half: Array, out: Array) -> None:
    for x in range(len(out) // 2):
        out[2 * x] = half[x]
        out[2 * x + 1] = f32(0.5) * (half[x] + half[x + 1])
    if len(out) % 2:
        out[len(out) - 1] = half[len(out) // 2]


@kernel
def _srgb_row(a: Array, b: Array, c: Array, weights: Array, column: Array, out: Array) -> None:
    """As shares of the span from black to white, which are also added to `column`."""
    wa, wb, wc = weights[0], weights[1], weights[2]
    for x in range(len(out)):
        out[x] = min(max(wa * a[x] + wb * b[x] + wc * c[x], f32(0)), f32(1))
    for x in range(len(out)):
        value = out[x]
        base = value + f32(SRGB_OFFSET)
        # Two short chains overlap better than one long one.
        ratio = (_P0 + base * (_P2 + base * _P4)) + np.sqrt(base) * (_P1 + base * (_P3 + base * _P5))
        share = base * base * ratio if value > f32(SRGB_KNEE) else value * f32(1 / SRGB_SLOPE)
        out[x] = share
        column[x] += share


@kernel
def _to_light(a: Array, b: Array, c: Array, weights: Array, mode: int, curve: Array, out: Array) -> None:
    wa, wb, wc = weights[0], weights[1], weights[2]
    for x in range(len(out)):
        out[x] = wa * a[x] + wb * b[x] + wc * c[x]
    if mode == TABLE:
        steps = f32(len(curve) - 1)
        for x in range(len(out)):
            place = min(max(out[x], f32(0)), f32(1)) * steps
            index = np.uint32(min(place, steps - f32(1)))
            out[x] = curve[index] + (place - f32(index)) * (curve[index + np.uint32(1)] - curve[index])


@kernel
def _luminance(red: Array, green: Array, blue: Array, black: f32, span: f32, out: Array) -> None:
    for x in range(len(out)):
        out[x] = black + span * (_RED * red[x] + _GREEN * green[x] + _BLUE * blue[x])


@kernel
def _accumulate(row: Array, total: Array) -> None:
    for x in range(len(total)):
        total[x] += row[x]


@reduction
def _finish_cells(columns: Array, rows: int, black: f32, span: f32, cells: Array) -> None:
    whole = len(columns) // CELL_PIXELS
    for cell in range(len(cells)):
        count = CELL_PIXELS if cell < whole else len(columns) - whole * CELL_PIXELS
        part = columns[cell * CELL_PIXELS :]
        total = f32(0)
        for x in range(count):
            total += part[x]
        cells[cell] = black + span * total / f32(count * rows)
    for x in range(len(columns)):
        columns[x] = 0


@kernel
def convert_rows(
    planes: tuple[Array, Array, Array],
    halved: tuple[bool, bool],
    offsets: Array,
    matrix: Array,
    mode: int,
    curve: Array,
    start: int,
    stop: int,
    history: Array,
    slot: int,
    cells: Array,
    work: Array,
) -> None:
    """Write rows start..stop of one frame to `history` [H, slots, W], and their cells to `cells` [3, h, w].

    `start` is the first row of a cell, `curve` the light of evenly spaced values from 0 to 1, and `work` is zeros
    [WORK_ROWS, W].
    """
    width = history.shape[2]
    codes, light, columns, half = work[:3], work[3:6], work[6:9], work[9]
    half_width = (width + 1) // 2
    black, span = (curve[0], curve[-1] - curve[0]) if mode == SRGB else (f32(0), f32(1))
    for y in range(start, stop):
        for index in range(3):
            plane = planes[index]
            near, far, share = y, y, f32(0)
            if index > 0 and halved[1]:
                near = y // 2
                far, share = min(max(near + 2 * (y % 2) - 1, 0), len(plane) - 1), f32(0.25)
            narrow = index > 0 and halved[0]
            _load(plane[near], plane[far], share, offsets[index], half[:half_width] if narrow else codes[index])
            if narrow:
                half[half_width] = half[half_width - 1]
                _double_width(half, codes[index])
        for channel in range(3):
            if mode == SRGB:
                _srgb_row(codes[0], codes[1], codes[2], matrix[channel], columns[channel], light[channel])
            else:
                _to_light(codes[0], codes[1], codes[2], matrix[channel], mode, curve, light[channel])
                _accumulate(light[channel], columns[channel])
        _luminance(light[0], light[1], light[2], black, span, history[y, slot])
        if (y + 1) % CELL_PIXELS == 0 or y + 1 == stop:
            for channel in range(3):
                _finish_cells(columns[channel], y % CELL_PIXELS + 1, black, span, cells[channel, y // CELL_PIXELS])
