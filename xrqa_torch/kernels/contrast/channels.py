"""From decoded planes to a tile's channels. Repeats `Frame.rgb`, `opponent_channels` and `VisualChannels`."""

import numpy as np

from xrqa_torch.kernels.contrast.tiles import MARGIN_ROWS, mirror_edges, mirrored
from xrqa_torch.kernels.jit import Array, f32, kernel
from xrqa_torch.vision.cells import BEFORE
from xrqa_torch.vision.opponent import OPPONENT_WEIGHTS, SQUARE_FLOOR

(_LUMA_RED, _LUMA_BLUE), (_RG_RED, _RG_BLUE), (_YV_RED, _YV_BLUE) = (map(f32, pair) for pair in OPPONENT_WEIGHTS)


@kernel
def _load_row(codes: Array, offset: f32, out: Array) -> None:
    for x in range(len(out)):
        out[x] = f32(codes[x]) - offset


@kernel
def _blend_rows(near: Array, far: Array, offset: f32, out: Array) -> None:
    for x in range(len(out)):
        value = f32(near[x])
        out[x] = value - offset + f32(0.25) * (f32(far[x]) - value)


@kernel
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
        mirror_edges(line, left, size[1])


@kernel
def to_rgb(planes: Array, count: int, matrix: Array, low: f32, high: f32) -> None:
    """In place, for the first `count` values of each of three planes."""
    first, second, third = planes[0], planes[1], planes[2]
    (ra, rb, rc), (ga, gb, gc), (ba, bb, bc) = matrix[0], matrix[1], matrix[2]
    for x in range(count):
        a, b, c = first[x], second[x], third[x]
        first[x] = min(max(ra * a + rb * b + rc * c, low), high)
        second[x] = min(max(ga * a + gb * b + gc * c, low), high)
        third[x] = min(max(ba * a + bb * b + bc * c, low), high)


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
def to_opponent(planes: Array, count: int, steady: Array) -> None:
    """RGB to the three steady channels of a still, or of a clip's first frame."""
    first, second, third, luma, rg, yv = planes[0], planes[1], planes[2], steady[0], steady[1], steady[2]
    for x in range(count):
        green = second[x]
        red, blue = first[x] - green, third[x] - green
        luma[x] = green + _LUMA_RED * red + _LUMA_BLUE * blue
        rg[x] = _RG_RED * red + _RG_BLUE * blue
        yv[x] = _YV_RED * red + _YV_BLUE * blue


@kernel
def follow(planes: Array, count: int, rates: Array, steady: Array, transient: Array) -> None:
    """Move the steady channels towards this frame's RGB. `rates` ends with the transient channel's gain."""
    first, second, third, luma, rg, yv = planes[0], planes[1], planes[2], steady[0], steady[1], steady[2]
    luma_rate, rg_rate, yv_rate, gain = rates[0], rates[1], rates[2], rates[3]
    for x in range(count):
        green = second[x]
        change = green + _LUMA_RED * (first[x] - green) + _LUMA_BLUE * (third[x] - green) - luma[x]
        transient[x] = gain * change
        luma[x] += luma_rate * change
    for x in range(count):
        red, blue = first[x] - second[x], third[x] - second[x]
        rg[x] += rg_rate * (_RG_RED * red + _RG_BLUE * blue - rg[x])
        yv[x] += yv_rate * (_YV_RED * red + _YV_BLUE * blue - yv[x])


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

    `coding` [5, 3] holds the matrix, the offsets, and the limits of RGB. `work` has four planes.
    """
    count = (tile[2] + MARGIN_ROWS) * tile[3]
    load_codes(planes[0], (False, False), coding[3, 0], size, tile, work[3], work[0])
    load_codes(planes[1], halved, coding[3, 1], size, tile, work[3], work[1])
    load_codes(planes[2], halved, coding[3, 2], size, tile, work[3], work[2])
    to_rgb(work, count, coding, coding[4, 0], coding[4, 1])
    for colour in range(3 if len(taps) > 1 else 0):
        fuse(work[colour, :count], past[colour], seen, taps, work[3])
    if seen:
        follow(work, count, rates, steady, transient)
    else:
        to_opponent(work, count, steady)
        for x in range(count):
            transient[x] = 0
