"""The state that every metric here keeps: a sum and a count."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torchmetrics import Metric


class MeanScore(Metric):
    """The mean of one score per image or clip. Its memory is flat, and uneven or empty ranks add up to one process."""

    full_state_update = False
    total: Tensor
    count: Tensor

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        # A float32 sum stops growing after a few million scores.
        self.add_state("total", torch.zeros((), dtype=torch.float64), dist_reduce_fx="sum")
        self.add_state("count", torch.zeros((), dtype=torch.long), dist_reduce_fx="sum")

    def add_scores(self, scores: Tensor) -> None:
        self.total = self.total + scores.sum(dtype=torch.float64)
        self.count = self.count + len(scores)

    def compute(self) -> Tensor:
        return (self.total / self.count).to(self.dtype)

    def plot(self, val: Tensor | Sequence[Tensor] | None = None, ax: Any = None) -> Any:
        """Plot one or several results, by default the current one. Returns the figure and its axes."""
        return self._plot(val, ax)
