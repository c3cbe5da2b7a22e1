"""Contrast energies in cells of 4×4 samples of a Laplacian band. Beyond its edges, a level is mirrored."""

from functools import partial
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from xrqa_torch.vision.pyramid import expand_inside, reduce_inside
from xrqa_torch.vision.strips import in_strips

CELL = 4
# The samples before and after a cell that its energies depend on.
BEFORE, AFTER = 4, 5


class Energies(NamedTuple):
    """Mean squares of a band in each cell, [..., h, w]. The `error` leaves out what a shift of one pixel explains."""

    test: Tensor
    reference: Tensor
    error: Tensor


def _with_margins(x: Tensor, dim: int) -> Tensor:
    """Filled up to whole cells too. Repeating the last sample would give a line along the edge a large area.

    The mirror reaches `BEFORE` samples deep, and then repeats, so that a kernel's tile holds all that it needs.
    """
    size = x.shape[dim]
    before = [min(step, size - 1) for step in range(BEFORE, 0, -1)]
    after = [max(size - 1 - min(step, BEFORE), 0) for step in range(1, AFTER + -size % CELL + 1)]
    return torch.cat([*(x.narrow(dim, at, 1) for at in before), x, *(x.narrow(dim, at, 1) for at in after)], dim)


def _cell_means(squares: Tensor) -> Tensor:
    rows = squares.unflatten(-2, (-1, CELL)).sum(-2)
    return F.avg_pool1d(rows, CELL) / CELL


def _split(x: Tensor) -> tuple[Tensor, Tensor]:
    """A level with its margins, to its band with a margin of one sample, and to the next level without any."""
    coarser = reduce_inside(x)
    return x[..., BEFORE - 1 : 1 - AFTER, BEFORE - 1 : 1 - AFTER] - expand_inside(coarser), coarser[..., 1:-2, 1:-2]


def _measure_rows(shift: float, test: Tensor, reference: Tensor) -> tuple[Tensor, ...]:
    (ours, our_next), (theirs, their_next) = (_split(_with_margins(x, -1)) for x in (test, reference))
    ours, centre = ours[..., 1:-1, 1:-1], theirs[..., 1:-1, 1:-1]
    difference = ours - centre
    error = _cell_means(difference.square())
    # The error against the reference moved one pixel towards a neighbour is this, less that neighbour's share.
    rest, explained = difference.add(centre, alpha=shift), []
    for pair in ((theirs[..., 1:-1, :-2], theirs[..., 1:-1, 2:]), (theirs[..., :-2, 1:-1], theirs[..., 2:, 1:-1])):
        moved = torch.minimum(*(_cell_means(rest.sub(neighbour, alpha=shift).square_()) for neighbour in pair))
        explained.append((error - moved).relu())
    error = (error - explained[0] - explained[1]).relu()
    return _cell_means(ours.square()), _cell_means(centre.square()), error, our_next, their_next


def measure_level(test: Tensor, reference: Tensor, band: int) -> tuple[Energies, Tensor, Tensor]:
    """Two levels [..., H, W] to their band's energies [..., ⌈H/4⌉, ⌈W/4⌉], and their next levels, twice that size."""
    padded = (_with_margins(x.flatten(0, -3), -2) for x in (test, reference))
    found = in_strips(partial(_measure_rows, 2.0**-band), *padded, multiple=CELL, overlap=BEFORE + AFTER)
    *energies, our_next, their_next = (x.unflatten(0, test.shape[:-2]) for x in found)
    return Energies(*energies), our_next, their_next
