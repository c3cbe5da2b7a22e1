"""The three maps of a row, summed as they are made. Repeats their modules.

Each `total` is float64 [2], and gathers a map's sum and its sum of squares.
"""

import math

import numpy as np

from xrqa_torch.kernels.fastmath import exp2, log2, log2_1p
from xrqa_torch.kernels.jit import Array, f32, kernel, reduction, scalar
from xrqa_torch.models.holoqa.maps import BLOCK, LOWEST_KURTOSIS, STABILISER, UNIFORM_KURTOSIS, UNIT_ENTROPY, WINDOW
from xrqa_torch.vision.masking import EXCITATION_EXPONENT, LARGEST_DIFFERENCE, MASKING_GAIN

_LN2 = math.log(2)
_ENTROPY = tuple(map(f32, UNIT_ENTROPY))
# Smaller values count as 0, so that their squares are not denormal, which is slow.
_LOWEST_OCTAVE = -60


@reduction
def add_moments(row: Array, total: Array) -> None:
    first, second = f32(0), f32(0)
    for x in range(len(row)):
        first += row[x]
        second += row[x] * row[x]
    total[0] += first
    total[1] += second


@scalar
def _power_or_zero(octave: f32) -> f32:
    power = exp2(max(octave, f32(_LOWEST_OCTAVE)))
    return power if octave > f32(_LOWEST_OCTAVE) else f32(0)


@kernel
def masking_row(test: Array, reference: Array, exponent: f32, work: Array, out: Array) -> None:
    """Short loops, since the processor overlaps their iterations better than those of one long chain."""
    for x in range(len(out)):
        out[x] = f32(EXCITATION_EXPONENT) * log2(abs(test[x] - reference[x]))
    for x in range(len(out)):
        work[x] = exponent * log2(f32(MASKING_GAIN) * min(abs(test[x]), abs(reference[x])))
    for x in range(len(out)):
        work[x] = f32(1) + exp2(min(max(work[x], f32(-30)), f32(100)))
    for x in range(len(out)):
        out[x] = min(_power_or_zero(out[x]) / work[x], f32(LARGEST_DIFFERENCE))


@kernel
def raise_row(row: Array, exponent: f32) -> None:
    for x in range(len(row)):
        row[x] = exponent * log2(row[x])
    for x in range(len(row)):
        row[x] = _power_or_zero(row[x])


@kernel
def _window_sums(row: Array, out: Array) -> None:
    for x in range(len(row) - (WINDOW - 1)):
        out[x] = ((row[x] + row[x + 1]) + (row[x + 2] + row[x + 3])) + ((row[x + 4] + row[x + 5]) + row[x + 6])


@kernel
def window_rows(test: Array, reference: Array, work: Array, error: Array, energy: Array) -> None:
    """The sums of (r − t)² and of r² + t² over 7 neighbours along the row."""
    for x in range(len(work)):
        difference = test[x] - reference[x]
        work[x] = difference * difference
    _window_sums(work, error)
    for x in range(len(work)):
        work[x] = test[x] * test[x] + reference[x] * reference[x]
    _window_sums(work, energy)


@kernel
def dissimilarity_row(errors: Array, energies: Array, out: Array) -> None:
    """From the last 7 results of `window_rows`, in any order."""
    a, b, c, d, e, f, g = errors[0], errors[1], errors[2], errors[3], errors[4], errors[5], errors[6]
    for x in range(len(out)):
        out[x] = ((a[x] + b[x]) + (c[x] + d[x])) + ((e[x] + f[x]) + g[x])
    a, b, c, d, e, f, g = energies[0], energies[1], energies[2], energies[3], energies[4], energies[5], energies[6]
    for x in range(len(out)):
        out[x] /= ((a[x] + b[x]) + (c[x] + d[x])) + ((e[x] + f[x]) + (g[x] + f32(STABILISER * WINDOW**2)))


@kernel
def add_powers(response: Array, restart: bool, squares: Array, fourths: Array) -> None:
    """Add a row to the column sums of its blocks."""
    if restart:
        for x in range(len(response)):
            square = response[x] * response[x]
            squares[x], fourths[x] = square, square * square
    else:
        for x in range(len(response)):
            square = response[x] * response[x]
            squares[x] += square
            fourths[x] += square * square


@kernel
def _block_means(columns: Array, out: Array) -> None:
    for x in range(len(out)):
        at = BLOCK * x
        total = (columns[at] + columns[at + 1]) + (columns[at + 2] + columns[at + 3]) + columns[at + 4]
        out[x] = total * f32(1 / BLOCK**2)


@kernel
def entropy_row(squares: Array, fourths: Array, work: Array, out: Array) -> None:
    """The scaled entropy of a row of blocks, from their column sums. `work` is as long as `out`."""
    _block_means(squares, out)
    _block_means(fourths, work)
    for x in range(len(out)):
        variance = out[x] + f32(STABILISER)
        kurtosis = max(work[x] / (variance * variance), f32(LOWEST_KURTOSIS))
        work[x] = np.sqrt(f32(_LN2) * log2(kurtosis * f32(1 / UNIFORM_KURTOSIS)))
    c8, c7, c6, c5, c4, c3, c2, c1, c0 = _ENTROPY
    for x in range(len(out)):
        u, variance = work[x], out[x] + f32(STABILISER)
        unit = c0 + u * (c1 + u * (c2 + u * (c3 + u * (c4 + u * (c5 + u * (c6 + u * (c7 + u * c8)))))))
        out[x] = f32(_LN2) * log2_1p(variance) * (unit + f32(_LN2 / 2) * log2(variance))


@kernel
def absolute_difference(other: Array, row: Array) -> None:
    for x in range(len(row)):
        row[x] = abs(row[x] - other[x])
