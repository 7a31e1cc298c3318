import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gmmloc_ros.api.transforms import read_transform
from gmmloc_ros.errors import InputError

MATRIX = np.array([[0, -1, 0, 1.5], [1, 0, 0, -2e-3], [0, 0, 1, 3], [0, 0, 0, 1]])


@pytest.mark.parametrize("text", [" ".join(map(str, MATRIX.ravel())), str(MATRIX.tolist())])
def test_sixteen_numbers_are_read_by_rows(text):
    assert (read_transform(text) == MATRIX).all()


@pytest.mark.parametrize("shape", [(4, 4), (1, 16)])
def test_a_file_gives_the_same_matrix(shape, tmp_path):
    np.savetxt(tmp_path / "guess.txt", MATRIX.reshape(shape), header="scan from map")
    assert (read_transform(str(tmp_path / "guess.txt")) == MATRIX).all()


@pytest.mark.parametrize(
    ("source", "cause"),
    [("1 2 3", "has 3"), (MATRIX.T, "by columns"), ("none.txt", "does not exist")],
)
def test_anything_else_is_refused_with_its_cause(source, cause):
    with pytest.raises(InputError, match=cause):
        read_transform(source)


@settings(derandomize=True, database=None, deadline=None)
@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=12, max_size=12))
def test_any_printed_matrix_comes_back_exactly(values):
    values = [*values, 0, 0, 0, 1]
    assert read_transform(", ".join(map(repr, values))).ravel().tolist() == values
