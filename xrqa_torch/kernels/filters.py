"""The linear filters, row by row. Repeats `TemporalChannels` and `LaplacianPyramid`."""

from xrqa_torch.kernels.jit import Array, f32, kernel, scalar

TAPS_PER_PASS = 4


@kernel
def copy_row(row: Array, out: Array) -> None:
    for x in range(len(out)):
        out[x] = row[x]


@kernel
def _filter_pass(a: Array, b: Array, c: Array, d: Array, taps: Array, first: int, slow: Array, fast: Array) -> None:
    s0, s1, s2, s3 = taps[0, first], taps[0, first + 1], taps[0, first + 2], taps[0, first + 3]
    f0, f1, f2, f3 = taps[1, first], taps[1, first + 1], taps[1, first + 2], taps[1, first + 3]
    if first == 0:
        for x in range(len(slow)):
            p, q, r, s = a[x], b[x], c[x], d[x]
            slow[x] = s0 * p + s1 * q + s2 * r + s3 * s
            fast[x] = f0 * p + f1 * q + f2 * r + f3 * s
    else:
        for x in range(len(slow)):
            p, q, r, s = a[x], b[x], c[x], d[x]
            slow[x] = slow[x] + s0 * p + s1 * q + s2 * r + s3 * s
            fast[x] = fast[x] + f0 * p + f1 * q + f2 * r + f3 * s


@kernel
def filter_in_time(
    history: Array, slots: Array, taps: Array, corners: Array, start: int, stop: int, out: Array
) -> None:
    """From `history` [videos, H, slots, W] to rows start..stop of `out` [frames, videos, channels, rows, w].

    Frame k takes `taps` [channels, n] from the slots `slots[k]`, all within its own window at `corners[k]`. The frames
    of a row are done together, so that its history comes from memory once.
    """
    for video in range(len(history)):
        for y in range(start, stop):
            for frame in range(len(slots)):
                at, channels = slots[frame], out[frame, video]
                past, x = history[video, y + corners[frame, 1]], corners[frame, 0]
                if len(channels) == 1:
                    copy_row(past[at[0], x:], channels[0, y - start])
                    continue
                for k in range(0, len(at), TAPS_PER_PASS):
                    a, b, c, d = past[at[k], x:], past[at[k + 1], x:], past[at[k + 2], x:], past[at[k + 3], x:]
                    _filter_pass(a, b, c, d, taps, k, channels[0, y - start], channels[1, y - start])


@scalar
def reduce_sample(a: f32, b: f32, c: f32, d: f32, e: f32) -> f32:
    return c + f32(0.25) * (b + d - (c + c)) + f32(0.05) * (a + e - (c + c))


@scalar
def expand_sample(before: f32, centre: f32, after: f32) -> f32:
    return centre + f32(0.1) * (before + after - (centre + centre))


@scalar
def _mirror(index: int, size: int) -> int:
    return -1 - index if index < 0 else min(index, 2 * size - 1 - index)


@kernel
def coarse_row(plane: Array, top: int, height: int, row: int, padded: Array, coarse: Array, wide: Array) -> None:
    """One row of the next level, to `coarse[1:]`, and the same row expanded to full width, to `wide`.

    `plane` holds the rows from `top` of a level that is `height` high. `padded` and `coarse` are at least 5 longer than
    its rows.
    """
    width = plane.shape[1]
    half = (width + 1) // 2
    y = 2 * row
    a, b, c = plane[_mirror(y - 2, height) - top], plane[_mirror(y - 1, height) - top], plane[y - top]
    d, e = plane[_mirror(y + 1, height) - top], plane[_mirror(y + 2, height) - top]
    inner = padded[2:]
    for x in range(width):
        inner[x] = reduce_sample(a[x], b[x], c[x], d[x], e[x])
    padded[0], padded[1] = inner[1], inner[0]
    inner[width], inner[width + 1] = inner[width - 1], inner[width - 2]

    for x in range(half):
        coarse[x + 1] = reduce_sample(
            padded[2 * x], padded[2 * x + 1], padded[2 * x + 2], padded[2 * x + 3], padded[2 * x + 4]
        )
    coarse[0], coarse[half + 1] = coarse[1], coarse[half]
    for x in range(half):
        before, centre, after = coarse[x], coarse[x + 1], coarse[x + 2]
        wide[2 * x] = expand_sample(before, centre, after)
        wide[2 * x + 1] = f32(0.5) * (centre + after)


@kernel
def low_row(before: Array, centre: Array, after: Array, odd: bool, out: Array) -> None:
    """A row of the local mean, from three expanded rows of the next level."""
    if odd:
        for x in range(len(out)):
            out[x] = f32(0.5) * (centre[x] + after[x])
    else:
        for x in range(len(out)):
            out[x] = expand_sample(before[x], centre[x], after[x])
