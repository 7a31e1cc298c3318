import os
import subprocess
import sys

import cv2
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from gmmloc_ros.threads import limited_threads


def pools():
    return cv2.getNumThreads(), {pool["num_threads"] for pool in threadpool_info()}


def test_the_api_leaves_the_callers_pools_as_they_were():
    with limited_threads(3), threadpool_limits(2):
        before = pools()
        with limited_threads(0):
            assert pools() == (1, {1})
        assert pools() == before != (1, {1})


@pytest.mark.skipif(sys.platform != "linux", reason="counts threads in /proc")
def test_a_limited_process_starts_no_pool():
    code = (
        "from gmmloc_ros.threads import limit_threads; limit_threads(1);"
        "import os, cv2, numpy as np; a = np.ones((600, 600), np.float32);"
        "cv2.GaussianBlur(a @ a, (9, 9), 2); print(len(os.listdir('/proc/self/task')))"
    )
    eager = os.environ | {"OPENBLAS_NUM_THREADS": "4", "OMP_NUM_THREADS": "4"}
    assert subprocess.check_output([sys.executable, "-c", code], env=eager).strip() == b"1"
