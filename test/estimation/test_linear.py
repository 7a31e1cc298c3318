import numpy as np
import pytest

from gmmloc_ros.estimation.linear import inverse, median, solve, sparse_product, whitening_of

ROOT = np.random.default_rng(0).normal(size=(5, 8))


def test_the_results_are_numpys_and_the_arguments_are_kept():
    matrix = np.asfortranarray(ROOT @ ROOT.T)
    whitening = whitening_of(matrix)
    assert inverse(matrix) == pytest.approx(np.linalg.inv(matrix))
    assert whitening.T @ whitening == pytest.approx(np.linalg.inv(matrix))
    assert solve(matrix, ROOT) == pytest.approx(np.linalg.solve(matrix, ROOT))
    assert np.array_equal(matrix, ROOT @ ROOT.T)


@pytest.mark.parametrize("count", [1, 4, 7])
def test_the_median_is_numpys(count):
    assert median(ROOT[0, :count]) == np.median(ROOT[0, :count])


def test_a_sparse_product_uses_the_first_rows():
    sparse = np.where(abs(ROOT[:, :3]) > 0.5, ROOT[:, :3], 0)
    assert sparse_product(sparse, ROOT) == pytest.approx(sparse @ ROOT[:3])


@pytest.mark.parametrize("function", [inverse, whitening_of, lambda a: solve(a, np.ones(2))])
def test_a_singular_matrix_raises_as_in_numpy(function):
    with pytest.raises(np.linalg.LinAlgError):
        function(np.ones((2, 2)))
