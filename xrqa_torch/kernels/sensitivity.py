"""The CSF from tables that its module fills. Repeats the eccentricity of `Geometry`, and `cortical_frequency`.

The CSF factors into a static part, of cortical frequency and luminance, and a temporal gain, of the frequency alone.
"""

import math
from functools import cache

import numpy as np
import torch

from xrqa_torch.kernels.fastmath import log2, truncate
from xrqa_torch.kernels.jit import Array, f32, kernel
from xrqa_torch.vision import csf
from xrqa_torch.vision.hvs import DARKEST_ADAPTATION
from xrqa_torch.vision.temporal import PEAK_HZ

_LOWEST_OCTAVE = math.log2(csf.FREQUENCY_RANGE[0])
_FREQUENCY_OCTAVES, _ROWS_PER_OCTAVE = 14, 32
# The temporal gain falls exponentially at high frequencies, so it needs finer steps.
_GAINS_PER_ROW = 8
_DARKEST_OCTAVE = math.floor(math.log2(DARKEST_ADAPTATION))
_COLUMNS_PER_OCTAVE = 8
_COLUMNS = 19 * _COLUMNS_PER_OCTAVE


@cache
def tables() -> tuple[Array, Array]:
    """The static sensitivity, and the temporal gains [2, finer frequencies].

    The first is flat over frequencies × luminances, and holds each cell's four corners as two 64-bit words.
    """
    steps = torch.arange(_FREQUENCY_OCTAVES * _ROWS_PER_OCTAVE * _GAINS_PER_ROW, dtype=torch.float64, device="cpu")
    frequency = 2 ** (_LOWEST_OCTAVE + steps / (_ROWS_PER_OCTAVE * _GAINS_PER_ROW))
    luminance = 2 ** (_DARKEST_OCTAVE + steps[: _COLUMNS + 1] / _COLUMNS_PER_OCTAVE)
    static = csf.static_sensitivity(frequency[::_GAINS_PER_ROW, None], luminance).float()
    corners = torch.stack([static[:-1, :-1], static[:-1, 1:], static[1:, :-1], static[1:, 1:]], dim=-1)
    gains = torch.stack([csf.temporal_gain(frequency, hz) for hz in PEAK_HZ])
    return corners.flatten().numpy().view(np.uint64), gains.float().numpy()


@kernel
def place_rows(frequency: Array, x_angles: Array, y_angles: Array, gaze: Array, gains: Array, out: Array) -> None:
    """What the CSF needs to know of each sample's place, for rows of `frequency` [rows, w] in cycles per degree.

    The angles and the gaze are in degrees. `out` [rows, 3, w] gets the row in the static table, and the two gains.
    """
    lowest, highest = f32(csf.FREQUENCY_RANGE[0]), f32(csf.FREQUENCY_RANGE[1])
    gaze_x = gaze[0]
    for y in range(len(frequency)):
        cycles, row, slow, fast = frequency[y], out[y, 0], out[y, 1], out[y, 2]
        dy = y_angles[y] - gaze[1]
        for x in range(len(row)):
            dx = x_angles[x] - gaze_x
            eccentricity = min(np.sqrt(dx * dx + dy * dy), f32(csf.WIDEST_ECCENTRICITY))
            shrink = log2(f32(1) + eccentricity * f32(1 / csf.MAGNIFICATION_DEGREES))
            octave = log2(min(max(cycles[x], lowest), highest)) + f32(csf.MAGNIFICATION_EXPONENT) * shrink
            row[x] = max(octave - f32(_LOWEST_OCTAVE), f32(0)) * f32(_ROWS_PER_OCTAVE)
        for x in range(len(row)):
            place = row[x] * f32(_GAINS_PER_ROW)
            index = np.uint32(place)
            share, following = place - f32(index), index + np.uint32(1)
            slow[x] = gains[0, index] + share * (gains[0, following] - gains[0, index])
            fast[x] = gains[1, index] + share * (gains[1, following] - gains[1, index])


@kernel
def static_row(low: Array, rows: Array, table: Array, work: Array, inverse: Array, out: Array) -> None:
    """The static sensitivity, and one over the adapting luminance, for a row of the local mean. `work` is [4, 2w]."""
    width = len(out)
    across, cell, upper, lower = work[0], work[1].view(np.uint32), work[2], work[3]
    for x in range(width):
        adaptation = max(low[x], f32(DARKEST_ADAPTATION))
        inverse[x] = f32(1) / adaptation
        octave = log2(min(adaptation, f32(csf.LUMINANCE_RANGE[1])))
        across[x] = (octave - f32(_DARKEST_OCTAVE)) * f32(_COLUMNS_PER_OCTAVE)
    for x in range(width):
        cell[x] = truncate(f32(2) * (np.floor(rows[x]) * f32(_COLUMNS) + np.floor(across[x])))
    # Look-ups do not vectorise, so they have a loop to themselves, which moves two corners at a time.
    upper_pairs, lower_pairs = upper.view(np.uint64), lower.view(np.uint64)
    for x in range(width):
        at = cell[x]
        upper_pairs[x], lower_pairs[x] = table[at], table[at + np.uint32(1)]
    for x in range(width):
        right, down = across[x] - np.floor(across[x]), rows[x] - np.floor(rows[x])
        above = upper[2 * x] + right * (upper[2 * x + 1] - upper[2 * x])
        below = lower[2 * x] + right * (lower[2 * x + 1] - lower[2 * x])
        out[x] = above + down * (below - above)
