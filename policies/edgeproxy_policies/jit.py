"""Runs a kernel through numba when the work repays the compiler, and as plain Python otherwise."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

COMPILE_ABOVE = 100_000
"""The work (items × cells) above which to compile. A smaller plan is done sooner without."""
_ANY_ORDER_OF_SUMS = {"reassoc", "nsz"}
"""Numba's fastmath flags that let it reorder sums of floats, and so vectorise them."""


def run_kernel(kernel: Callable[..., None], *arguments: object, work: int) -> None:
    """Call `kernel`, which writes its results into the arrays that it is given.

    A kernel may only index, slice, measure and iterate over its arrays, and calls no other kernel.
    """
    if work > COMPILE_ABOVE:
        _compiled(kernel)(*arguments)
    else:
        # A memoryview yields Python numbers, which are faster than numpy's and never wrap round.
        kernel(*(value.data if isinstance(value, np.ndarray) else value for value in arguments))


@cache
def _compiled(kernel: Callable[..., None]) -> Any:
    import numba

    try:
        return numba.njit(cache=True, fastmath=_ANY_ORDER_OF_SUMS)(kernel)
    except RuntimeError:
        # No cache directory is writable, so each process compiles for itself.
        return numba.njit(fastmath=_ANY_ORDER_OF_SUMS)(kernel)
