import numpy as np
import pytest
from scipy import sparse

from qdeim_cli import QdeimError, pod
from tests.bases import gaussian, with_spectrum

pytestmark = pytest.mark.filterwarnings("ignore::qdeim_cli.QdeimWarning")

SHAPES = [(3000, 24), (60, 24), (24, 24), (24, 700)]
SPECTRA = {"mild": 0.9 ** np.arange(24), "steep": np.logspace(0, -13, 24), "clustered": np.repeat([1, 1e-9], 12)}


def assert_is_svd(result, snapshots, root=None):
    """`root` is a matrix L* with L L* = W."""
    basis, snapshots = (values if root is None else root @ values for values in (result.basis, snapshots))
    sigma = np.linalg.svd(snapshots, compute_uv=False)
    reported = result.singular_values
    np.testing.assert_allclose(reported, sigma[: len(reported)], rtol=0, atol=1e-13 * sigma[0])
    np.testing.assert_allclose(basis.conj().T @ basis, np.eye(result.rank), rtol=0, atol=1e-12)
    residual = np.linalg.norm(snapshots - basis @ (basis.conj().T @ snapshots), 2)
    assert residual <= np.append(sigma, 0)[result.rank] * (1 + 1e-9) + 1e-13 * sigma[0]


@pytest.mark.parametrize("memory", ["100K", "1G"])
@pytest.mark.parametrize("complex_values", [False, True])
@pytest.mark.parametrize("spectrum", SPECTRA)
@pytest.mark.parametrize("shape", SHAPES)
def test_as_accurate_as_lapack(rng, shape, spectrum, complex_values, memory):
    snapshots = with_spectrum(rng, shape, SPECTRA[spectrum], complex_values)
    for rank in (5, 24):
        result = pod(snapshots, rank, memory=memory)
        assert_is_svd(result, snapshots)
        assert result.route == "whole"


def test_a_spike_that_the_sample_misses(rng):
    snapshots = with_spectrum(rng, (20_000, 20), np.logspace(-4, -12, 20))
    snapshots[[7, 12_345]] += rng.standard_normal((2, 20))
    assert_is_svd(pod(snapshots, 18), snapshots)


@pytest.mark.parametrize("shape", [(3000, 30), (30, 200)])
def test_the_default_keeps_no_rounding_noise(rng, shape):
    snapshots = with_spectrum(rng, shape, np.logspace(0, -13, 14))
    assert_is_svd(pod(snapshots, 14), snapshots)
    assert pod(snapshots).rank == np.linalg.matrix_rank(snapshots) <= 14
    with pytest.raises(QdeimError, match="numerical rank 14"):
        pod(snapshots, 15)


def test_too_high_a_rank_names_the_usable_one(qdeim, rng):
    np.save("X.npy", rng.standard_normal((50, 2)) @ rng.standard_normal((2, 6)))
    for rank in (4, 7):
        assert "rank 2" in qdeim.refuses("pod", "X.npy", "--rank", rank, "-o", "U.npy")
    np.save("X.npy", np.zeros((50, 6)))
    assert "rank 0" in qdeim.refuses("pod", "X.npy", "-o", "U.npy")


def test_the_smallest_count_wins(rng):
    snapshots = with_spectrum(rng, (200, 5), np.sqrt([0.6, 0.3, 0.09, 0.009, 0.001]))
    assert [pod(snapshots, energy=energy).rank for energy in (0.5, 0.89, 0.91, 0.9995, 1)] == [1, 2, 3, 5, 5]
    assert pod(snapshots, rtol=0.2).rank == 3
    assert pod(snapshots, 2, rtol=0.2, energy=0.9995).rank == 2
    assert pod(snapshots, 50, energy=0.5).energy == pytest.approx(0.6)


@pytest.mark.parametrize("method", ["exact", "randomized"])
@pytest.mark.parametrize("scale", [1e-200, 1e200])
@pytest.mark.parametrize("shape", [(2000, 10), (10, 50)])
def test_extreme_scales(rng, shape, scale, method):
    snapshots = with_spectrum(rng, shape, np.logspace(0, -9, 10))
    plain, result = (pod(snapshots * factor, 6, method=method) for factor in (1, scale))
    np.testing.assert_allclose(result.singular_values[:6] / scale, plain.singular_values[:6], rtol=0, atol=1e-13)
    np.testing.assert_allclose(result.basis, plain.basis, atol=1e-9)


@pytest.mark.parametrize("complex_values", [False, True])
def test_signs_do_not_depend_on_blocking(rng, complex_values):
    snapshots = with_spectrum(rng, (5000, 16), 0.5 ** np.arange(16), complex_values)
    first, *others = (pod(snapshots, memory=m, threads=t).basis for m, t in (("1G", 1), ("64K", 1), ("1M", 3)))
    for other in others:
        np.testing.assert_allclose(other, first, atol=1e-10)


@pytest.mark.parametrize("shape", [(900, 12), (12, 90)])
def test_centring_and_masked_rows(rng, shape):
    snapshots = gaussian(rng, shape, True) + 1e3
    snapshots[[0, 5]] = np.nan
    result = pod(snapshots, center=True, memory="64K")
    assert result.masked_rows == 2
    assert result.rank == min(shape[0] - 2, shape[1] - 1)
    assert not result.basis[[0, 5]].any()
    np.testing.assert_allclose(result.mean, snapshots.mean(axis=1))
    sigma = np.linalg.svd(np.nan_to_num(snapshots - snapshots.mean(axis=1, keepdims=True)), compute_uv=False)
    np.testing.assert_allclose(result.singular_values[: result.rank], sigma[: result.rank], rtol=1e-11)


@pytest.mark.parametrize("value", [np.nan, np.inf])
@pytest.mark.parametrize("place", [(3, 0), (7, 9)])
@pytest.mark.parametrize("shape", [(900, 12), (12, 90)])
def test_a_stray_value_is_located(rng, shape, place, value):
    snapshots = rng.standard_normal(shape)
    snapshots[place] = value
    with pytest.raises(QdeimError, match=f"row {place[0]}, snapshot {place[1]} is"):
        pod(snapshots, memory="64K")


def mass_matrix(rng, rows):
    """Positive definite, with its rows in no useful order."""
    order = rng.permutation(rows)
    return sparse.diags_array([1.0, 4.0, 1.0], offsets=[-1, 0, 1], shape=(rows, rows)).tocsr()[order][:, order]


@pytest.mark.parametrize("method", ["exact", "randomized"])
@pytest.mark.parametrize("complex_values", [False, True])
@pytest.mark.parametrize("shape", [(800, 12), (12, 80)])
def test_weights_and_mass_matrices(rng, shape, complex_values, method):
    snapshots = with_spectrum(rng, shape, np.logspace(0, -12, 12), complex_values)
    weights, mass = rng.uniform(0.1, 3, shape[0]), mass_matrix(rng, shape[0])
    for given, root in ((weights, np.diag(np.sqrt(weights))), (mass, np.linalg.cholesky(mass.toarray()).T)):
        assert_is_svd(pod(snapshots, 11, weights=given, method=method, memory="100K"), snapshots, root)


def test_bad_weights_are_refused(rng):
    snapshots, mass = rng.standard_normal((30, 20)), mass_matrix(rng, 30)
    for weights, cause in [
        (np.r_[np.ones(29), -1], "weight of row 29"),
        (np.ones(29), "29 values"),
        (sparse.triu(mass), "symmetric"),
        (mass - 3.9 * sparse.eye_array(30), "positive definite"),
    ]:
        with pytest.raises(QdeimError, match=cause):
            pod(snapshots, weights=weights)


def test_a_masked_row_needs_no_weight(rng):
    snapshots, weights = rng.standard_normal((30, 4)), np.ones(30)
    snapshots[3] = weights[3] = np.nan
    np.testing.assert_allclose(pod(snapshots, weights=weights).basis, pod(snapshots).basis)


@pytest.mark.parametrize("sigma", [np.arange(1, 301) ** -0.5, 0.2 ** np.arange(300)], ids=["slow", "steep"])
@pytest.mark.parametrize("shape", [(1500, 300), (300, 900)])
def test_randomized_reports_its_true_residual(rng, shape, sigma):
    snapshots = with_spectrum(rng, shape, sigma, complex_values=True)
    result = pod(snapshots, 15, method="randomized", memory="6M")
    basis, norm = result.basis, np.linalg.norm(sigma)
    residual = np.linalg.norm(snapshots - basis @ (basis.conj().T @ snapshots)) / norm
    np.testing.assert_allclose(basis.conj().T @ basis, np.eye(15), atol=1e-12)
    assert result.residual == pytest.approx(residual, rel=1e-4)
    assert residual <= 1.001 * np.linalg.norm(sigma[15:]) / norm
    np.testing.assert_array_equal(pod(snapshots, 15, method="randomized", memory="6M").basis, basis)


def test_only_the_whole_spectrum_needs_square_work(rng, tmp_path):
    snapshots = rng.standard_normal((1200, 1000))
    with pytest.raises(QdeimError, match="needs --memory 77MiB"):
        pod(snapshots, 3, singular_values=tmp_path / "sigma.txt", memory="8M")
    assert pod(snapshots, 3, method="randomized", memory="8M").rank == 3


@pytest.mark.parametrize("spike", [0, 1e-15, 1e-12, 1e-9, 1e-3])
def test_directions_are_skipped_only_if_they_are_empty_on_all_rows(rng, spike):
    snapshots = with_spectrum(rng, (20_000, 100), 0.3 ** np.arange(100))
    snapshots[12_345] += spike * rng.standard_normal(100) / 10
    result = pod(snapshots, 20)
    assert_is_svd(result, snapshots)
    assert result.passes == 2 or spike > 1e-15
    assert pod(snapshots).rank == np.linalg.matrix_rank(snapshots)


def test_many_columns_of_nearly_parallel_noise(rng):
    snapshots = np.zeros((500, 400))
    snapshots[:12] = with_spectrum(rng, (12, 400), np.logspace(0, -10, 12))
    assert_is_svd(pod(snapshots, 12), snapshots)


@pytest.mark.parametrize("weight", [None, 1e-12])
@pytest.mark.parametrize("shape", [(2000, 20), (20, 700)])
def test_the_rounding_of_a_large_mean_is_no_mode(rng, shape, weight):
    weights = weight and np.full(shape[0], weight)
    mean = 101_325 * rng.uniform(1, 2, (shape[0], 1))
    assert pod(mean + with_spectrum(rng, shape, [9, 1, 1e-7]), center=True, weights=weights).rank == 3
    with pytest.raises(QdeimError, match="rank 0"):
        pod(np.tile(mean, shape[1]), center=True, weights=weights)
