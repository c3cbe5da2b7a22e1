"""Keeping a chain of operators within the processor's cache."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

# Two megabytes for each tensor: a dozen of them stay in the cache, and each operator still outweighs its launch.
_VALUES = 2**19


def in_strips(function: Callable[..., Any], *tensors: Tensor, multiple: int = 1, overlap: int = 0) -> Any:
    """`function(*tensors)`, which is a tensor or a tuple of them, worked out strip by strip where that is faster.

    The tensors are [..., H, W], or broadcast along H. The function must be local: from the rows of a strip, which
    starts at a `multiple`, and `overlap` more, it gives that strip's rows of the result. A GPU, a compiler and a
    backward pass are all better off with whole tensors.
    """
    first = tensors[0]
    whole = torch.compiler.is_compiling() or first.device.type != "cpu" or any(x.requires_grad for x in tensors)
    if whole or first.numel() < 2 * _VALUES:
        return function(*tensors)
    height = first.shape[-2]
    rows = -(-max(_VALUES * height // first.numel(), 4 * overlap, 1) // multiple) * multiple
    # The last strip takes the rest, so that none is too thin for the function.
    starts = range(0, max(height - rows - overlap, 0) + 1, rows)
    parts = []
    for start in starts:
        strip = slice(start, None if start == starts[-1] else start + rows + overlap)
        parts.append(function(*(x[..., strip, :] if x.ndim > 1 and x.shape[-2] == height else x for x in tensors)))
    if len(parts) == 1:
        return parts[0]
    return (
        torch.cat(parts, -2)
        if isinstance(parts[0], Tensor)
        else tuple(torch.cat(x, -2) for x in zip(*parts, strict=True))
    )
