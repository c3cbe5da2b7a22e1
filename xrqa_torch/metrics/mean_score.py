"""The state that every metric here keeps: a sum and a count."""

import hashlib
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

    def __init__(self, settings: object, **kwargs: Any) -> None:
        """`settings` is all that the scores depend on, as values with a stable `repr`."""
        super().__init__(**kwargs)
        # A MetricCollection merges metrics whose states are equal after the first update, as they are when that batch
        # is perfect, and then updates only one of them. This state keeps unlike metrics apart.
        digest = hashlib.sha256(repr((type(self).__name__, settings)).encode()).digest()
        self.add_state("fingerprint", torch.tensor(list(digest[:8])), dist_reduce_fx="max")
        # A float32 sum stops growing after a few million scores.
        self.add_state("total", torch.zeros((), dtype=torch.float64), dist_reduce_fx="sum")
        self.add_state("count", torch.zeros((), dtype=torch.long), dist_reduce_fx="sum")

    def follow_ratings(self, higher_is_better: bool | None) -> None:
        """Take on a model's own scale. torchmetrics forbids assigning these, since they are usually the class's."""
        vars(self).update(higher_is_better=higher_is_better, plot_lower_bound=None, plot_upper_bound=None)

    def add_scores(self, scores: Tensor) -> None:
        self.total = self.total + scores.sum(dtype=torch.float64)
        self.count = self.count + len(scores)

    def compute(self) -> Tensor:
        return (self.total / self.count).to(self.dtype)

    def plot(self, val: Tensor | Sequence[Tensor] | None = None, ax: Any = None) -> Any:
        """Plot one or several results, by default the current one. Returns the figure and its axes."""
        return self._plot(val, ax)
