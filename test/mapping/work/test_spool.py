from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
import pytest

from gmmloc_ros.arrays import Array
from gmmloc_ros.config import Settings
from gmmloc_ros.errors import OutputError
from gmmloc_ros.mapping.work.spool import GrowingColumn, Spool, digest
from gmmloc_ros.simulation.sensors import make_rig

CALLS = []


class Doubled(NamedTuple):
    values: Array
    total: float


def double(values: Array) -> Doubled:
    CALLS.append(values)
    return Doubled(2 * values[:, ::2], float(values.sum()))


def test_results_come_back_whole_or_in_part_from_any_thread(tmp_path):
    random, spool = np.random.default_rng(0), Spool(tmp_path, "")
    arrays = [random.normal(size=(rows, 64)).astype(np.float32) for rows in range(40)]
    with ThreadPoolExecutor(4) as pool:
        stored = list(pool.map(lambda array: spool.keep(double, array), arrays))
    for array, kept in zip(arrays, stored, strict=True):
        np.testing.assert_array_equal(kept.load().values, 2 * array[:, ::2], strict=True)
        assert kept.part("total").load() == float(array.sum())


def test_a_result_is_made_again_only_for_another_input_or_recipe_or_if_it_is_damaged(tmp_path):
    CALLS.clear()
    values = np.ones((3, 4))
    stored = Spool(tmp_path, "one").keep(double, values)
    Spool(tmp_path, "one").keep(double, values.copy())
    assert len(CALLS) == 1
    Spool(tmp_path, "one").keep(double, values.reshape(4, 3))
    Spool(tmp_path, "two").keep(double, values)
    assert len(CALLS) == 3
    whole = stored.path.read_bytes()
    for damaged in (b"", whole[:-1], whole[:-1] + b"\1"):
        stored.path.write_bytes(damaged)
        assert Spool(tmp_path, "one").keep(double, values).load().total == 12
    assert len(CALLS) == 6


def test_a_digest_tells_apart_all_that_bears_on_a_result_but_not_the_threads():
    values = [
        Settings(),
        Settings(mapping={"corners": 400}),
        *make_rig(stereo=True).cameras,
        [[1], 2],
        [[1, 2]],
        "1",
        1,
        np.zeros(2, np.int32),
        np.zeros(2, np.float32),
    ]
    assert len(set(map(digest, values))) == len(values)
    assert digest(Settings(threads=3)) == digest(Settings())
    with pytest.raises(TypeError, match="no digest"):
        digest(object())


def test_a_folder_that_cannot_be_written_is_named(tmp_path):
    with pytest.raises(OutputError, match="absent"):
        Spool(tmp_path / "absent", "").keep(double, np.ones((1, 2)))


@pytest.mark.parametrize("lengths", [(0,), (3, 0, 2)])
def test_a_growing_column_is_its_rows_joined(lengths, tmp_path):
    parts = [np.full((length, 4), length, np.int8) for length in lengths]
    column = GrowingColumn(tmp_path)
    for part in parts:
        column.append(part)
    np.testing.assert_array_equal(column.finish(), np.concatenate(parts), strict=True)
