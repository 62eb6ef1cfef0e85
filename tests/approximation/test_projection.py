import math

import numpy as np
import pytest
import scipy.linalg

from qdeim_cli import QdeimError, bound, interpolation_matrix, pod, project, select
from tests.bases import BASES, gaussian, orthonormal

pytestmark = pytest.mark.filterwarnings("ignore::qdeim_cli.QdeimWarning")


@pytest.mark.parametrize("memory", ["48K", "1G"])
@pytest.mark.parametrize("kind", BASES)
def test_m_is_the_papers_formula_with_an_exact_identity(rng, kind, memory):
    basis = BASES[kind](rng, 900, 7)
    upper, order = scipy.linalg.qr(basis.conj().T, mode="r", pivoting=True)
    expected = np.empty_like(basis)
    expected[order] = np.vstack([np.eye(7), scipy.linalg.solve_triangular(upper[:, :7], upper[:, 7:]).conj().T])
    matrix = interpolation_matrix(basis, order[:7], memory=memory).matrix
    np.testing.assert_allclose(matrix, expected, atol=1e-12)
    np.testing.assert_array_equal(matrix[order[:7]], np.eye(7))


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("points", [7, 12])
@pytest.mark.parametrize("kind", ["random", "complex", "skewed"])
def test_projection_and_errors_match_dense_algebra(rng, kind, points, weighted):
    basis, snapshots, mean = BASES[kind](rng, 900, 7), gaussian(rng, (900, 5), True), rng.standard_normal((900, 1))
    weights = rng.uniform(0.1, 4, 900) if weighted else None
    root = np.sqrt(weights)[:, None] if weighted else np.ones((900, 1))
    rows = select(basis, points=points, weights=weights).indices
    result = project(basis, rows, snapshots, mean=mean, weights=weights, memory="48K")

    coefficients = np.linalg.lstsq((root * basis)[rows], (root * (snapshots - mean))[rows])[0]
    best = np.linalg.lstsq(root * basis, root * (snapshots - mean))[0]
    errors = [np.linalg.norm(root * (snapshots - mean - basis @ c)) for c in (coefficients, best)]
    np.testing.assert_allclose(result.coefficients, coefficients, atol=1e-9)
    np.testing.assert_allclose(result.approximation, mean + basis @ coefficients, atol=1e-10)
    relative = np.array(errors) / np.linalg.norm(root * snapshots)
    assert [result.relative_error, result.best_relative_error] == pytest.approx(relative, rel=1e-10)
    from_values = project(basis, rows, values=snapshots[rows], mean=mean, weights=weights)
    np.testing.assert_allclose(from_values.approximation, result.approximation, atol=1e-12)
    assert from_values.relative_error is None
    matrix = np.asarray(interpolation_matrix(basis, rows, weights=weights))
    np.testing.assert_allclose(matrix @ (snapshots - mean)[rows], basis @ coefficients, atol=1e-10)


def test_selected_entries_come_back_bit_for_bit(rng):
    basis, snapshots = orthonormal(rng, 400, 9), rng.standard_normal((400, 6)) * np.logspace(-30, 30, 400)[:, None]
    rows = select(basis).indices
    np.testing.assert_array_equal(project(basis, rows, snapshots, memory="48K").approximation[rows], snapshots[rows])


def test_a_complex_snapshot_in_the_span_is_reproduced(rng):
    basis = orthonormal(rng, 300, 6, complex_values=True)
    snapshot = basis @ gaussian(rng, 6, True)
    result = project(basis, select(basis).indices, snapshot)
    np.testing.assert_allclose(result.approximation[:, 0], snapshot, atol=1e-14)
    assert result.relative_error < 1e-14


@pytest.mark.parametrize("scale", [1, 1e-200, 1e200])
def test_small_errors_survive_a_huge_constant(rng, scale):
    x = np.linspace(-1, 1, 2000)
    full = np.linalg.qr(np.polynomial.legendre.legvander(x, 8))[0]
    snapshots = full[:, :8] @ rng.standard_normal((8, 3))
    snapshots = snapshots / np.linalg.norm(snapshots, axis=0) + 1e-12 * full[:, 8:]
    result = project(full[:, :8], np.arange(0, 160, 20), snapshots * scale)
    assert result.constant > 1e8
    assert result.best_relative_error == pytest.approx(1e-12, rel=1e-3, abs=0)
    assert result.relative_error == pytest.approx(
        np.linalg.norm(result.approximation / scale - snapshots) / math.sqrt(3), rel=1e-3
    )


def test_zero_snapshots_have_no_error(rng):
    basis = orthonormal(rng, 50, 3)
    result = project(basis, select(basis).indices, np.zeros((50, 2)))
    assert (result.relative_error, result.best_relative_error) == (0, 0)


def test_masked_rows_are_left_out_and_come_back_as_nan(rng):
    snapshots = rng.standard_normal((200, 9))
    snapshots[50:120] = np.nan
    fitted = pod(snapshots, 4, center=True)
    rows = select(fitted.basis).indices
    snapshots[(extra := next(row for row in range(50) if row not in rows))] = np.nan
    result = project(fitted.basis, rows, snapshots, mean=fitted.mean, memory="16K")

    present = ~np.isnan(snapshots[:, 0])
    data, centred = snapshots[present], (snapshots - fitted.mean[:, None])[present]
    best = np.sqrt(np.linalg.lstsq(fitted.basis[present], centred)[1].sum())
    np.testing.assert_array_equal(np.isnan(result.approximation), np.isnan(snapshots))
    assert result.masked_rows == 71
    assert result.relative_error == pytest.approx(
        np.linalg.norm(result.approximation[present] - data) / np.linalg.norm(data)
    )
    assert result.best_relative_error == pytest.approx(best / np.linalg.norm(data))
    with pytest.raises(QdeimError, match=f"selected row {extra} .* is missing"):
        bound(fitted.basis, [extra, *rows], snapshots)


def test_bounds_are_the_papers_formulas(rng):
    basis = BASES["skewed"](rng, 200, 5)
    upper, order = scipy.linalg.qr(basis.T, mode="r", pivoting=True)
    result = bound(basis, order[:5][::-1])
    first = basis[:, 0] / np.linalg.norm(basis[:, 0])
    expected = {"deim": 21**4 / abs(first).max(), "qdeim": 14 * math.sqrt(1053) / 3, "maxvol": math.sqrt(976)}
    smallest = np.linalg.svd(basis, compute_uv=False)[-1]
    assert result.log10_bounds_orthonormal == pytest.approx({key: math.log10(v) for key, v in expected.items()})
    assert result.log10_bounds == pytest.approx({key: math.log10(v / smallest) for key, v in expected.items()})
    assert result.inverse_last_pivot == pytest.approx(1 / abs(upper[4, 4]))


@pytest.mark.parametrize("ranks", ["2:6:0", "0:3", "3:2", "1:2:3:4", "3:-3:-1"])
def test_a_range_of_ranks_must_be_sound(qdeim, ranks):
    assert "--ranks cannot be" in qdeim.refuses("compare", "U.npy", "--ranks", ranks, code=2)


def test_bounds_do_not_overflow(qdeim):
    bounds = qdeim.json("bound", "--rows", 10**9, "--rank", 1000)["log10_bounds"]
    assert bounds["qdeim"] == pytest.approx(math.log10((10**9 - 999) * (4**1000 + 5999) // 9) / 2)
    assert bounds["deim"] == pytest.approx(4.5 + 999 * math.log10(1 + math.sqrt(2e9)))
    assert "e+4650" in qdeim("bound", "--rows", 10**9, "--rank", 1000).out


def test_rows_masked_in_the_mean_alone_are_left_out(rng):
    basis, snapshots, mean = orthonormal(rng, 50, 3), rng.standard_normal((50, 4)), np.zeros(50)
    mean[7], snapshots[7] = np.nan, 1e3
    result = project(basis, [0, 1, 2], snapshots, mean=mean)
    without = project(np.delete(basis, 7, 0), [0, 1, 2], np.delete(snapshots, 7, 0))
    assert result.masked_rows == 1
    assert result.relative_error == pytest.approx(without.relative_error)
    assert result.best_relative_error == pytest.approx(without.best_relative_error)
