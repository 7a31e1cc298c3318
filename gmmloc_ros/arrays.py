"""Array type names, and the decorator that compiles loops over arrays."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from gmmloc_ros.libraries import hide_stale_pandas

hide_stale_pandas(np.__version__)  # here, since every module that computes imports this one

Array = NDArray[Any]
Image = NDArray[Any]
"""Grey, uint8, C-contiguous, (height, width). The first pixel's centre is (0, 0)."""
Pose = NDArray[Any]
"""A rigid transform as a (4, 4) float64 matrix, always named `a_from_b`."""

Function = TypeVar("Function", bound=Callable[..., Any])


def compiled(function: Function) -> Function:
    """Compile with Numba, cached on disk.

    No fast maths: with it, freshly compiled code rounds differently from the same code cached.
    """
    return _jit(function)


def inlined(function: Function) -> Function:
    """As `compiled`, for a part of an inner loop that makes no array.

    What a caller does not use is not computed, and no references to its arrays are counted.
    """
    return _jit(function, forceinline=True, _nrt=False)


def _jit(function: Function, **options: Any) -> Function:
    import numba

    jit = numba.njit(cache=True, nogil=True, error_model="numpy", **options)
    return cast(Function, jit(function))


def read_only(array: Array) -> Array:
    """A read-only view. Numba would compile once for mapped files and again for other arrays."""
    view = np.ascontiguousarray(array).view()
    view.flags.writeable = False
    return view
