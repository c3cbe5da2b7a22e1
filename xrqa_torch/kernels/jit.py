"""How the kernels are compiled.

Each loop runs over one row of float32, and LLVM vectorises it for the processor at hand. Constants are wrapped in
`f32`, because a bare literal would widen the loop to float64. The kernels hold no lock, allocate nothing and count no
references, so plain Python threads run them side by side.
"""

from collections.abc import Callable
from typing import Any

import numba
import numba.extending
import numpy as np

f32 = np.float32
Array = np.ndarray

_EXACT_ORDER = {"nnan", "ninf", "nsz", "contract"}


def _compiler(fastmath: set[str], forceinline: bool = False) -> Callable[[Callable[..., Any]], Any]:
    options: dict[str, Any] = {
        "nogil": True,
        "error_model": "numpy",
        "fastmath": fastmath,
        "forceinline": forceinline,
        "_nrt": False,
    }

    def compile_lazily(function: Callable[..., Any]) -> Any:
        try:
            return numba.njit(cache=True, **options)(function)
        except RuntimeError:  # There is no writable folder for the cache.
            return numba.njit(**options)(function)

    return compile_lazily


# Filters keep their order of operations, so that a flat area has a band of exactly zero.
kernel = _compiler(_EXACT_ORDER)
# Sums vectorise only if they may be reordered.
reduction = _compiler(_EXACT_ORDER | {"reassoc"})
scalar = _compiler(_EXACT_ORDER, forceinline=True)
# A function written in LLVM's terms, to be called from kernels.
intrinsic: Callable[[Callable[..., Any]], Any] = numba.extending.intrinsic


def aligned_empty(*shape: int) -> Array:
    """float32 that starts on a cache line: vectors that straddle two cost twice as much."""
    count = int(np.prod(shape))
    memory = np.empty(count + 16, f32)
    start = -memory.ctypes.data % 64 // 4
    return memory[start : start + count].reshape(shape)


def read_only(plane: Array) -> Array:
    """One array type for Numba, so one compilation."""
    view = plane.view()
    view.flags.writeable = False
    return view
