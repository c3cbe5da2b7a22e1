"""What the loss modules share."""

from collections.abc import Callable
from typing import Literal

import torch
from torch import Tensor

from xrqa_torch.errors import unknown_name

Reduction = Literal["mean", "sum", "none"]
REDUCTIONS: dict[str, Callable[[Tensor], Tensor]] = {"mean": torch.mean, "sum": torch.sum, "none": torch.clone}


def check_reduction(reduction: str) -> None:
    if reduction not in REDUCTIONS:
        raise unknown_name("reduction", reduction, REDUCTIONS)


def constant(x: Tensor) -> Tensor:
    """Without its gradient. What is no tensor is left for the input checks to name."""
    return x.detach() if isinstance(x, Tensor) else x
