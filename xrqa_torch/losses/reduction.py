"""From one loss for each image or clip to what a loss module returns."""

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
