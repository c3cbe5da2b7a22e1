"""A window of fixed size that moves from frame to frame."""

from typing import NamedTuple

import torch
from torch import Tensor

from xrqa_torch.vision.colour import CELL_PIXELS


class Windows(NamedTuple):
    """`corners` is [T, 2] whole pixels (x, y), the top left of each frame's window, and `size` is (h, w)."""

    corners: Tensor
    size: tuple[int, int]

    def part(self, start: int, stop: int) -> "Windows":
        return Windows(self.corners[start:stop], self.size)

    def cut(self, x: Tensor) -> Tensor:
        """[..., T, H, W] to [..., T, h, w]."""
        left, top = self.corners.to(x.device).unbind(1)
        frames, rows, columns = (torch.arange(count, device=x.device) for count in (len(left), *self.size))
        return x[..., frames[:, None, None], (top[:, None] + rows)[:, :, None], (left[:, None] + columns)[:, None]]

    def mean_of_cells(self, cells: Tensor) -> Tensor:
        """[B, T, h, w, K] to [B, T, K], over the colour cells that lie wholly inside each window."""
        inside = []
        for corner, side, count in zip(
            self.corners.to(cells.device).flip(1).T, self.size, cells.shape[2:4], strict=True
        ):
            starts = torch.arange(count, device=cells.device) * CELL_PIXELS - corner[:, None]
            inside.append((starts >= 0) & (starts + CELL_PIXELS <= side))
        mask = (inside[0][:, :, None] & inside[1][:, None])[..., None]
        return (cells * mask).sum((2, 3)) / mask.sum((1, 2))


def pool_cells(cells: Tensor, windows: Windows | None) -> Tensor:
    return cells.mean((2, 3)) if windows is None else windows.mean_of_cells(cells)
