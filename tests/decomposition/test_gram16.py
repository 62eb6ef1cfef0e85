import numpy as np
import pytest

from qdeim_cli.decomposition.gram16 import PANEL, PATHS, RoundedBlock

pytestmark = pytest.mark.skipif(not PATHS, reason="this processor has no 16-bit products")


def rounded_gram(values, path, cut=2 * PANEL):
    """The upper pieces of the product, put together."""
    block = RoundedBlock(values, path)
    order = values.shape[1]
    cut = min(cut, order)
    first, rest = slice(0, cut), slice(cut, order)
    gram = np.full((order, order), np.nan, "f4")
    for rows, columns in [(first, first), (first, rest), (rest, rest)][: 3 if cut < order else 1]:
        out = np.empty(gram[rows, columns].shape, "f4")
        block.multiply(rows, columns, out)
        gram[columns, rows] = out.T
        gram[rows, columns] = out
    return gram


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("shape", [(1, 1), (5, 47), (128, 96), (301, 157), (1000, 200)])
def test_the_product_is_right_to_its_rounding_and_the_same_on_every_path(rng, shape, order):
    wider = np.asarray(rng.standard_normal((shape[0] + 3, shape[1] + 2)) * 10.0 ** rng.integers(-6, 6, shape[1] + 2))
    values = wider.astype("f4", order)[3:, 1:-1]
    norms = np.linalg.norm(values.astype(float), axis=0)
    first, *others = (rounded_gram(values, path) for path in PATHS)
    assert (np.abs(first - values.T.astype(float) @ values) <= 1e-4 * np.outer(norms, norms)).all()
    for other in others:
        np.testing.assert_array_equal(other, first)


@pytest.mark.parametrize("path", PATHS)
def test_the_largest_sums_do_not_overflow(path):
    values = np.ones((512, 5), "f4")
    values[:, 1] = -1
    values[1:, 2] = 0
    values[2:, 3] = 0
    values[:, 4] = 0
    np.testing.assert_allclose(rounded_gram(values, path), values.T @ values, rtol=3e-4)


@pytest.mark.parametrize("path", PATHS)
def test_squares_that_overflow_give_no_finite_result(path):
    assert not np.isfinite(rounded_gram(np.full((9, 3), 1e30, "f4"), path)).any()


def test_arrays_that_do_not_fit_are_refused():
    block = RoundedBlock(np.ones((10, 100), "f4"), PATHS[0])
    for rows, columns, size in [((0, 48), (48, 192), 48 * 144), ((0, 48), (0, 48), 47), ((48, 96), (0, 48), 48 * 48)]:
        with pytest.raises(ValueError, match="do not fit"):
            block.multiply(slice(*rows), slice(*columns), np.empty(size, "f4"))
    with pytest.raises(ValueError, match="do not fit"):
        RoundedBlock(np.ones((10, 100)), PATHS[0])
