"""One tile's band, and its energies in cells. Repeats `vision.cells`."""

from xrqa_torch.kernels.contrast.tiles import MARGIN_COLUMNS
from xrqa_torch.kernels.filters import expand_sample, reduce_sample
from xrqa_torch.kernels.jit import Array, f32, kernel, scalar
from xrqa_torch.vision.cells import BEFORE, CELL


@kernel
def split(level: Array, rows: int, stride: int, work: Array, coarse: Array, band: Array) -> None:
    """A tile to its `band`, in the same layout, and to the next level, whose own samples start at row 1, column 1."""
    coarse_rows, half = rows // 2 + 3, stride // 2
    for row in range(coarse_rows):
        a = level[2 * row * stride :]
        b, c, d, e, out = a[stride:], a[2 * stride :], a[3 * stride :], a[4 * stride :], work[row * stride :]
        for x in range(stride):
            out[x] = reduce_sample(a[x], b[x], c[x], d[x], e[x])
    for x in range(coarse_rows * half):
        coarse[x] = reduce_sample(work[2 * x], work[2 * x + 1], work[2 * x + 2], work[2 * x + 3], work[2 * x + 4])
    wide = work[BEFORE - 1 :]
    for x in range(coarse_rows * half):
        before, centre, after = coarse[x], coarse[x + 1], coarse[x + 2]
        wide[2 * x] = f32(0.5) * (before + centre)
        wide[2 * x + 1] = expand_sample(before, centre, after)
    for row in range(coarse_rows - 2):
        above, start = work[row * stride :], (2 * row + BEFORE - 1) * stride
        middle, below = above[stride:], above[2 * stride :]
        odd, even, odd_out, even_out = level[start:], level[start + stride :], band[start:], band[start + stride :]
        for x in range(stride):
            odd_out[x] = odd[x] - f32(0.5) * (above[x] + middle[x])
        for x in range(stride):
            even_out[x] = even[x] - expand_sample(above[x], middle[x], below[x])


@scalar
def _squares(a: f32, b: f32, c: f32, d: f32) -> f32:
    return (a * a + b * b) + (c * c + d * d)


@kernel
def _cell_means(columns: Array, count: int, out: Array) -> None:
    for x in range(count):
        at = CELL * x
        out[x] = ((columns[at] + columns[at + 1]) + (columns[at + 2] + columns[at + 3])) * f32(1 / CELL**2)


@kernel
def energy(band: Array, rows: int, stride: int, work: Array, out: Array) -> None:
    """`out` gets rows of cells without any margins."""
    width = stride - MARGIN_COLUMNS
    for row in range(rows // CELL):
        a, sums = band[(BEFORE + CELL * row) * stride + BEFORE :], work[row * width :]
        b, c, d = a[stride:], a[2 * stride :], a[3 * stride :]
        for x in range(width):
            sums[x] = _squares(a[x], b[x], c[x], d[x])
    _cell_means(work, rows * width // CELL**2, out)


@scalar
def _column_errors(test: Array, reference: Array, stride: int, shift: f32, sums: Array, start: int, width: int) -> None:
    """Over four rows: the squared error, and that against the reference moved up, down, left and right.

    Both bands start one row above and one column left of the cells.
    """
    t0, t1, t2, t3 = test[stride + 1 :], test[2 * stride + 1 :], test[3 * stride + 1 :], test[4 * stride + 1 :]
    r0, r1, r2, r3 = reference[stride:], reference[2 * stride :], reference[3 * stride :], reference[4 * stride :]
    above, below = reference[1:], reference[5 * stride + 1 :]
    plain, up, down, left, right = sums[0, start:], sums[1, start:], sums[2, start:], sums[3, start:], sums[4, start:]
    for x in range(width):
        a, b, c, d = r0[x + 1], r1[x + 1], r2[x + 1], r3[x + 1]
        p, q, r, s = t0[x] - a, t1[x] - b, t2[x] - c, t3[x] - d
        plain[x] = _squares(p, q, r, s)
        p, q, r, s = p + shift * a, q + shift * b, r + shift * c, s + shift * d
        up[x] = _squares(p - shift * above[x], q - shift * a, r - shift * b, s - shift * c)
        down[x] = _squares(p - shift * b, q - shift * c, r - shift * d, s - shift * below[x])
        left[x] = _squares(p - shift * r0[x], q - shift * r1[x], r - shift * r2[x], s - shift * r3[x])
        right[x] = _squares(p - shift * r0[x + 2], q - shift * r1[x + 2], r - shift * r2[x + 2], s - shift * r3[x + 2])


@kernel
def error_energy(
    test: Array, reference: Array, rows: int, stride: int, shift: f32, sums: Array, cells: Array, out: Array
) -> None:
    """`sums` and `cells` are room for five rows each."""
    width = stride - MARGIN_COLUMNS
    for row in range(rows // CELL):
        start = (BEFORE - 1 + CELL * row) * stride + BEFORE - 1
        _column_errors(test[start:], reference[start:], stride, shift, sums, row * width, width)
    count = rows * width // CELL**2
    for index in range(5):
        _cell_means(sums[index], count, cells[index])
    plain, up, down, left, right = cells[0], cells[1], cells[2], cells[3], cells[4]
    for x in range(count):
        explained = max(plain[x] - min(up[x], down[x]), f32(0)) + max(plain[x] - min(left[x], right[x]), f32(0))
        out[x] = max(plain[x] - explained, f32(0))
