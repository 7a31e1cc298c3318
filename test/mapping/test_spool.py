from concurrent.futures import ThreadPoolExecutor

import numpy as np

from gmmloc_ros.mapping.spool import Spool


def test_arrays_come_back_as_they_were_put_from_any_thread():
    random = np.random.default_rng(0)
    arrays = [random.normal(size=(rows, 64)).astype(np.float32)[:, ::2] for rows in range(40)]
    with ThreadPoolExecutor(4) as pool:
        spooled = list(pool.map(Spool().put, arrays))
    for array, kept in zip(arrays, spooled, strict=True):
        np.testing.assert_array_equal(kept.load(), array, strict=True)
