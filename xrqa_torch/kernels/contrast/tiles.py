"""How a tile lies in memory.

A tile is a flat array of rows that are `stride` apart, with margins around its own samples. Most loops run over the
whole array at once, and ignore the ends of the rows: what they spoil there is never read.
"""

from xrqa_torch.kernels.jit import Array, kernel, scalar
from xrqa_torch.vision.cells import AFTER, BEFORE, CELL

TILE_ROWS, TILE_COLUMNS = 64, 256
MARGIN_ROWS = BEFORE + AFTER
# More than the margins need, so that rows of the next level start on whole vectors too.
MARGIN_COLUMNS = 16
# Loops may run a few rows past a tile's end.
PLANE_SIZE = (TILE_ROWS + MARGIN_ROWS + 3) * (TILE_COLUMNS + MARGIN_COLUMNS)


def tile_grid(height: int, width: int) -> list[tuple[int, int, int, int]]:
    """Each tile's top, left, rows and stride. Its rows and columns are filled up to whole cells."""
    return [
        (
            top,
            left,
            -(-min(TILE_ROWS, height - top) // CELL) * CELL,
            -(-min(TILE_COLUMNS, width - left) // 16) * 16 + MARGIN_COLUMNS,
        )
        for top in range(0, height, TILE_ROWS)
        for left in range(0, width, TILE_COLUMNS)
    ]


@scalar
def mirrored(index: int, size: int) -> int:
    """The sample that stands for one beyond the edge, as in `vision.cells`."""
    if index < 0:
        return min(-index, size - 1)
    return index if index < size else max(size - 1 - min(index - size + 1, BEFORE), 0)


@kernel
def mirror_edges(row: Array, left: int, width: int) -> None:
    """Fill what a tile's row has beyond the edges of a level that is `width` wide."""
    start = left - BEFORE
    for x in range(-start):
        row[x] = row[mirrored(start + x, width) - start]
    for x in range(width - start, len(row)):
        row[x] = row[mirrored(start + x, width) - start]


@kernel
def load_tile(plane: Array, box: Array, tile: Array, out: Array) -> None:
    """Copy a tile with its margins from the part `box` (top, left, height, width) of a plane."""
    top, left, rows, stride = tile[0], tile[1], tile[2], tile[3]
    first, stop = max(BEFORE - left, 0), min(stride, box[3] - left + BEFORE)
    for y in range(rows + MARGIN_ROWS):
        source = plane[box[0] + mirrored(top + y - BEFORE, box[2]), box[1] + left - BEFORE + first :]
        row = out[y * stride : (y + 1) * stride]
        inside = row[first:stop]
        for x in range(len(inside)):
            inside[x] = source[x]
        if first > 0 or stop < stride:
            mirror_edges(row, left, box[3])


@kernel
def store_tile(source: Array, stride: int, top: int, left: int, rows: int, columns: int, plane: Array) -> None:
    """Copy the samples that start at `source[0]` to their place in a plane, as far as that reaches."""
    for y in range(min(rows, plane.shape[0] - top)):
        ours, theirs = source[y * stride :], plane[top + y, left : left + columns]
        for x in range(len(theirs)):
            theirs[x] = ours[x]
