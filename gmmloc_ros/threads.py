"""Keeping the libraries' thread pools from fighting or spinning.

The matrices here are small, and the stages that gain from threads have pools of their own. So BLAS
and OpenMP always get one thread, and `threads` caps the rest. ONNX Runtime and PyTorch are given
theirs by the describer. GTSAM's wheels are built without TBB, and no Numba kernel is parallel.
"""

import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

_ENVIRONMENT = {
    "OMP_NUM_THREADS": "1",
    "OMP_WAIT_POLICY": "PASSIVE",
    "OPENBLAS_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
    "OPENCV_THREAD_POOL_ACTIVE_WAIT_WORKER": "0",
    "OPENCV_THREAD_POOL_ACTIVE_WAIT_MAIN": "0",
}


def quiet_environment() -> None:
    """For entry points, before NumPy is imported: OpenBLAS starts its pool as it loads."""
    os.environ.update(_ENVIRONMENT)


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1


def limit_threads(threads: int) -> None:
    """Cap the pools for the rest of the process. 0 means one."""
    quiet_environment()
    _cap(threads, ExitStack())


@contextmanager
def limited_threads(threads: int) -> Iterator[None]:
    """Cap the pools for a while, and leave the calling program's as they were."""
    with ExitStack() as undo:
        _cap(threads, undo)
        yield


def _cap(threads: int, undo: ExitStack) -> None:
    import cv2
    from threadpoolctl import threadpool_limits

    undo.callback(threadpool_limits(1).restore_original_limits)
    undo.callback(cv2.setNumThreads, cv2.getNumThreads())
    cv2.setNumThreads(max(threads, 1))
