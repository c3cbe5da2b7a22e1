"""One strip of one band, from the level's pixels to the sums of its maps, without leaving the cache."""

from typing import NamedTuple

from xrqa_torch.kernels import maps
from xrqa_torch.kernels.filters import coarse_row, copy_row, low_row
from xrqa_torch.kernels.jit import Array, aligned_empty, f32, kernel
from xrqa_torch.kernels.sensitivity import static_row
from xrqa_torch.models.holoqa.maps import BLOCK, WINDOW
from xrqa_torch.vision.csf import LOWEST_SENSITIVITY
from xrqa_torch.vision.hvs import HIGHEST_CONTRAST
from xrqa_torch.vision.masking import MASKING_EXPONENTS

STRUCTURE, ENTROPY, MASKING = range(3)
# The rows beyond its own that a strip reads: the pyramid reaches 4 each way, and the last window 6 further down.
ROWS_ABOVE, ROWS_BELOW = 4, 4 + WINDOW - 1

_MASKING_EXPONENTS = tuple(map(f32, MASKING_EXPONENTS))


class Workspace(NamedTuple):
    """One thread's rows, for levels up to a given width."""

    wide: Array  # [videos, channels, 3, w]: the next level's last rows, expanded
    responses: Array  # [(a test's, the reference's), w]
    windows: Array  # [tests, channels, (error, energy), 7, w]
    powers: Array  # [videos, channels, (squares, fourths), w]
    lookup: Array  # [4, 2w]
    rows: Array  # [6, w]

    @classmethod
    def for_width(cls, width: int, tests: int) -> "Workspace":
        # An odd number of cache lines, so that the rows do not fall into the same cache sets.
        w = 16 * ((width + 5 + 15) // 16 | 1)
        shapes = (tests + 1, 2, 3, w), (2, w), (tests, 2, 2, WINDOW, w), (tests + 1, 2, 2, w), (4, 2 * w), (6, w)
        return cls(*(aligned_empty(*shape) for shape in shapes))


@kernel
def _respond(level: Array, low: Array, inverse: Array, static: Array, temporal: Array, gain: f32, out: Array) -> None:
    for x in range(len(out)):
        contrast = min((level[x] - low[x]) * inverse[x], f32(HIGHEST_CONTRAST))
        out[x] = contrast * (gain * max(static[x] * temporal[x], f32(LOWEST_SENSITIVITY)))


@kernel
def _structure(test: Array, reference: Array, row: int, windows: Array, work: Array, sums: Array) -> None:
    """Take in row `row` of the strip, and sum the windows that it completes. `work` is as long as the level's rows."""
    errors, energies = windows[0], windows[1]
    maps.window_rows(test, reference, work, errors[row % WINDOW], energies[row % WINDOW])
    if row >= WINDOW - 1:
        maps.dissimilarity_row(errors, energies, work[: len(work) - WINDOW + 1])
        maps.add_moments(work[: len(work) - WINDOW + 1], sums)


@kernel
def _entropy(response: Array, row: int, powers: Array, work: Array, out: Array) -> None:
    """Likewise for the blocks, whose entropies go to `out`."""
    maps.add_powers(response, row % BLOCK == 0, powers[0], powers[1])
    if row % BLOCK == BLOCK - 1:
        maps.entropy_row(powers[0], powers[1], work[: len(out)], out)


@kernel
def measure_strip(
    level: Array,
    top: int,
    height: int,
    start: int,
    stop: int,
    places: Array,
    table: Array,
    gain: f32,
    power: f32,
    structure: bool,
    coarser: Array,
    work: Workspace,
    sums: Array,
) -> None:
    """Add the maps of rows start..stop to `sums` [tests, channels, maps, 2], and write their share of the next level.

    `level` [videos, channels, rows, w] holds the rows from `top` of a level that is `height` high, with the reference
    last; `start` is a multiple of 10. `places` is the strip's result of `place_rows`, or one row that serves for all.
    With a `power` other than 0, only the masking map is made, and it is raised to that power. Without
    `structure`, that map is left out.
    """
    reference, channels, width = len(level) - 1, level.shape[1], level.shape[3]
    last_coarse = (height - 1) // 2
    first, second, inverse, static = work.rows[0], work.rows[1], work.rows[2, :width], work.rows[3, :width]
    our_entropy, their_entropy = work.rows[4, : width // BLOCK], work.rows[5, : width // BLOCK]
    theirs = work.responses[1, :width]
    next_coarse = max(start // 2 - 1, 0)
    for y in range(start, min(stop + WINDOW - 1, height) if structure else stop):
        centre = y // 2
        before, after = max(centre - 1, 0), min(centre + 1, last_coarse)
        while next_coarse <= after:
            for video in range(len(level)):
                for channel in range(channels):
                    wide = work.wide[video, channel, next_coarse % 3]
                    coarse_row(level[video, channel], top, height, next_coarse, first, second, wide)
                    if start <= 2 * next_coarse < stop:
                        copy_row(second[1:], coarser[video, channel, next_coarse])
            next_coarse += 1

        place = places[min(y - start, len(places) - 1)]
        for channel in range(channels):
            # The reference's slow channel goes first, because it sets the adaptation for the others.
            for video in range(reference, -1, -1):
                rows, ours = work.wide[video, channel], work.responses[int(video == reference), :width]
                low_row(rows[before % 3], rows[centre % 3], rows[after % 3], y % 2 == 1, first[:width])
                if channel == 0 and video == reference:
                    static_row(first, place[0], table, work.lookup, inverse, static)
                _respond(level[video, channel, y - top], first, inverse, static, place[1 + channel], gain, ours)
                if not power and y < stop:
                    entropy = their_entropy if video == reference else our_entropy
                    _entropy(ours, y - start, work.powers[video, channel], first, entropy)
                if video == reference:
                    continue
                totals = sums[video, channel]
                if y < stop:
                    maps.masking_row(ours, theirs, _MASKING_EXPONENTS[channel], second, first[:width])
                    if power:
                        maps.raise_row(first[:width], power)
                    maps.add_moments(first[:width], totals[MASKING])
                if structure:
                    _structure(ours, theirs, y - start, work.windows[video, channel], first[:width], totals[STRUCTURE])
                if not power and y < stop and (y - start) % BLOCK == BLOCK - 1:
                    maps.absolute_difference(their_entropy, our_entropy)
                    maps.add_moments(our_entropy, totals[ENTROPY])
