"""From decoded planes to a tile's channels. Repeats `Frame.rgb`, `opponent_channels` and `VisualChannels`."""

import numpy as np

from xrqa_torch.kernels.contrast.tiles import MARGIN_ROWS, mirror_edges, mirrored
from xrqa_torch.kernels.jit import Array, f32, kernel, scalar
from xrqa_torch.vision.cells import BEFORE
from xrqa_torch.vision.opponent import SQUARE_FLOOR


@scalar
def _load_row(codes: Array, offset: f32, out: Array) -> None:
    for x in range(len(out)):
        out[x] = f32(codes[x]) - offset


@scalar
def _blend_rows(near: Array, far: Array, offset: f32, out: Array) -> None:
    for x in range(len(out)):
        value = f32(near[x])
        out[x] = value - offset + f32(0.25) * (f32(far[x]) - value)


@scalar
def _double(half: Array, out: Array) -> None:
    for x in range(len(out) // 2):
        out[2 * x] = half[x]
        out[2 * x + 1] = f32(0.5) * (half[x] + half[x + 1])


@kernel
def load_codes(
    plane: Array, halved: tuple[bool, bool], offset: f32, size: tuple[int, int], tile: Array, half: Array, out: Array
) -> None:
    """A tile of one decoded plane at full resolution, less its `offset`. `size` is the frame's."""
    top, left, rows, stride = tile[0], tile[1], tile[2], tile[3]
    first, stop = max(BEFORE - left, 0), min(stride, size[1] - left + BEFORE)
    start, count = left - BEFORE + first, stop - first
    if halved[0]:
        start = start // 2
        count = min(count // 2 + 1, (size[1] + 1) // 2 - start)
    for row in range(rows + MARGIN_ROWS):
        y, line = mirrored(top + row - BEFORE, size[0]), out[row * stride : (row + 1) * stride]
        loaded = half[:count] if halved[0] else line[first:stop]
        if halved[1]:
            far = min(max(y // 2 + 2 * (y % 2) - 1, 0), len(plane) - 1)
            _blend_rows(plane[y // 2, start:], plane[far, start:], offset, loaded)
        else:
            _load_row(plane[y, start:], offset, loaded)
        if halved[0]:
            half[count] = half[count - 1]
            _double(half, line[first : stop + stop % 2])
        if first > 0 or stop < stride:
            mirror_edges(line, left, size[1])


@scalar
def _mixed(a: f32, b: f32, c: f32, weights: tuple[f32, f32, f32], low: f32, high: f32) -> f32:
    return min(max(weights[0] * a + weights[1] * b + weights[2] * c, low), high)


@scalar
def _row(matrix: Array, index: int) -> tuple[f32, f32, f32]:
    return matrix[index, 0], matrix[index, 1], matrix[index, 2]


@kernel
def to_rgb(planes: Array, count: int, matrix: Array, low: f32, high: f32) -> None:
    """In place, for the first `count` values of each of three planes."""
    first, second, third = planes[0], planes[1], planes[2]
    red, green, blue = _row(matrix, 0), _row(matrix, 1), _row(matrix, 2)
    for x in range(count):
        a, b, c = first[x], second[x], third[x]
        first[x] = _mixed(a, b, c, red, low, high)
        second[x] = _mixed(a, b, c, green, low, high)
        third[x] = _mixed(a, b, c, blue, low, high)


@kernel
def fuse(values: Array, past: Array, seen: int, taps: Array, total: Array) -> None:
    """Flicker fusion of one colour, in place. `past` [taps − 1, n] is a ring, whose oldest row is number `seen`."""
    for x in range(len(values)):
        values[x] = total[x] = values[x] * abs(values[x])
    for tap in range(len(past)):
        light, weight = past[(seen + tap) % len(past)], taps[tap]
        for x in range(len(values) if seen else 0):
            total[x] += weight * (light[x] - values[x])
    for tap in range(1 if seen else len(past)):
        light = past[(seen + tap) % len(past)]
        for x in range(len(values)):
            light[x] = values[x]
    for x in range(len(values)):
        values[x] = total[x] / np.sqrt(abs(total[x]) + f32(SQUARE_FLOOR))


@kernel
def follow(planes: Array, count: int, coding: Array, rates: Array, steady: Array, transient: Array) -> None:
    """Move the steady channels towards this frame. `rates` ends with the transient channel's gain."""
    first, second, third, luma, rg, yv = planes[0], planes[1], planes[2], steady[0], steady[1], steady[2]
    to_red, to_green, to_blue, (low, high, _) = _row(coding, 0), _row(coding, 1), _row(coding, 2), _row(coding, 4)
    to_luma, to_rg, to_yv = _row(coding, 5), _row(coding, 6), _row(coding, 7)
    luma_rate, rg_rate, yv_rate, gain = rates[0], rates[1], rates[2], rates[3]
    for x in range(count):
        a, b, c = first[x], second[x], third[x]
        green = _mixed(a, b, c, to_green, low, high)
        red, blue = _mixed(a, b, c, to_red, low, high) - green, _mixed(a, b, c, to_blue, low, high) - green
        change = green + to_luma[0] * red + to_luma[1] * blue - luma[x]
        transient[x] = gain * change
        luma[x] += luma_rate * change
        rg[x] += rg_rate * (to_rg[0] * red + to_rg[1] * blue - rg[x])
        yv[x] += yv_rate * (to_yv[0] * red + to_yv[1] * blue - yv[x])


@kernel
def _forget(steady: Array) -> None:
    for index in range(len(steady)):
        plane = steady[index]
        for x in range(len(plane)):
            plane[x] = 0


@kernel
def advance(
    planes: tuple[Array, Array, Array],
    halved: tuple[bool, bool],
    coding: Array,
    size: tuple[int, int],
    tile: Array,
    seen: int,
    taps: Array,
    rates: Array,
    past: Array,
    steady: Array,
    transient: Array,
    work: Array,
) -> None:
    """Take frame number `seen` of one video into a tile's `steady` channels, its `transient` one and its `past`.

    `coding` [2, 8, 3] is for the planes and for RGB. Its rows hold the matrix, the offsets, the limits of RGB and the
    opponent weights. `rates` [2, 4] is for a later frame and for the first. `work` has four planes.
    """
    count = (tile[2] + MARGIN_ROWS) * tile[3]
    load_codes(planes[0], (False, False), coding[0, 3, 0], size, tile, work[3], work[0])
    load_codes(planes[1], halved, coding[0, 3, 1], size, tile, work[3], work[1])
    load_codes(planes[2], halved, coding[0, 3, 2], size, tile, work[3], work[2])
    if len(taps) > 1:
        to_rgb(work, count, coding[0], coding[0, 4, 0], coding[0, 4, 1])
        for colour in range(3):
            fuse(work[colour, :count], past[colour], seen, taps, work[3])
    if seen == 0:
        _forget(steady)
    follow(work, count, coding[int(len(taps) > 1)], rates[int(seen == 0)], steady, transient)
