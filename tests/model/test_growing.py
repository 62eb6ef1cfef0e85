"""`pod --update`, merged models and `pod --nonzeros`, against LAPACK's SVD of all the snapshots."""

import numpy as np
import pytest
import scipy.io
import scipy.sparse
import xarray

import qdeim_cli


def snapshots(rows=300, count=24, decay=0.8, complex_=False):
    rng = np.random.default_rng(3)
    values = rng.standard_normal((rows, count)) + 1j * rng.standard_normal((rows, count))
    values = (values if complex_ else values.real) * decay ** np.arange(count) @ rng.standard_normal((count, count))
    return values + np.linspace(0, 3, count) + 5, rng.uniform(0.5, 2, rows)


def parts_of(path):
    with xarray.open_dataset(path, auto_complex=True) as model:
        mean = model.field_mean.values[:, None] if "field_mean" in model else 0
        return model.field_modes.values, model.singular_values.values, mean, model.attrs


@pytest.mark.parametrize("rows", [300, 15])
@pytest.mark.parametrize("complex_", [False, True])
@pytest.mark.parametrize("flags", [[], ["--center"], ["--center", "--weights", "w.npy"], ["--mean", "w.npy"]])
def test_an_update_that_cuts_nothing_is_the_pod_of_all(qdeim, flags, complex_, rows):
    values, weights = snapshots(rows, complex_=complex_)
    np.save("w.npy", weights)
    for name, span in {"a": slice(0, 9), "b": slice(9, 10), "c": slice(10, None)}.items():
        np.save(f"{name}.npy", values[:, span])
    qdeim("pod", "a.npy", *flags, "-o", "model.nc")
    qdeim("pod", "b.npy", "--update", "model.nc", "-o", "model.nc", "--memory", "1M")
    qdeim("pod", "c.npy", *flags, "--update", "model.nc", "-o", "model.nc", "-r", "8")
    modes, sigma, mean, attributes = parts_of("model.nc")
    offset = values.mean(1, keepdims=True) if "--center" in flags else weights[:, None] if flags else 0
    root = np.sqrt(weights)[:, None] if "--weights" in flags else 1
    left, expected, _ = np.linalg.svd(root * (values - offset), full_matrices=False)
    np.testing.assert_allclose(sigma, expected[:8], rtol=1e-10)
    np.testing.assert_allclose(abs(left[:, :8].conj().T @ (root * modes)), np.eye(8), atol=1e-10)
    np.testing.assert_allclose(mean, offset, rtol=1e-12)
    assert attributes["snapshots"] == 24
    assert attributes["discarded"] == pytest.approx(np.linalg.norm(expected[8:]), rel=1e-6)


@pytest.mark.parametrize("method", ["exact", "randomized"])
def test_with_cuts_the_true_error_is_within_discarded(method):
    values, weights = snapshots(count=60, decay=0.9)
    model = qdeim_cli.pod(values[:, :12], rank=5, center=True, weights=weights, method=method)
    for start in range(12, 60, 12):
        model = qdeim_cli.pod(values[:, start : start + 12], rank=5, update=model, method=method)
    centred, modes = np.sqrt(weights)[:, None] * (values - model.mean[:, None]), np.sqrt(weights)[:, None] * model.basis
    error = np.linalg.norm(centred - modes @ (modes.T @ centred))
    assert 0.8 * model.discarded < error <= model.discarded
    assert model.energy == pytest.approx(1 - (model.discarded / np.linalg.norm(centred)) ** 2, rel=1e-6)


def test_energy_counts_what_was_cut_before():
    values, _ = snapshots(count=60, decay=0.9)
    model = None
    for start in range(0, 60, 6):
        model = qdeim_cli.pod(values[:, start : start + 6], energy=0.95, update=model)
    assert np.linalg.norm(model.basis.T @ values) ** 2 >= 0.95 * np.linalg.norm(values) ** 2


def grid(values):
    return xarray.DataArray(
        values.T.reshape(-1, 15, 20), {"lat": np.arange(15.0), "lon": np.arange(20.0)}, ("time", "lat", "lon"), "u"
    )


def test_models_of_a_masked_grid_are_merged_with_snapshots_in_another_order(qdeim):
    values, _ = snapshots()
    values[7] = np.nan
    for name, start in (("a", 0), ("b", 8)):
        grid(values[:, start : start + 8]).to_netcdf(f"{name}.nc")
        qdeim("pod", f"{name}.nc", "--center", "-o", f"model_{name}.nc")
    grid(values[:, 16:]).isel(lat=slice(None, None, -1)).to_netcdf("c.nc")
    result = qdeim_cli.pod(["model_a.nc", "c.nc", "model_b.nc"], rank=6)
    present = np.delete(values, 7, axis=0)
    expected = np.linalg.svd(present - present.mean(1, keepdims=True), compute_uv=False)
    np.testing.assert_allclose(result.singular_values[:6], expected[:6], rtol=1e-10)
    assert (result.snapshots, result.masked_rows) == (24, 1)
    assert result.to_xarray().u_modes.shape == (15, 20, 6)


def test_a_mass_matrix_must_be_given_again(qdeim):
    values, _ = snapshots()
    mass = scipy.sparse.diags_array([0.1, 1, 0.1], offsets=[-1, 0, 1], shape=(300, 300)).tocsr()
    old = qdeim_cli.pod(values[:, :10], weights=mass)
    with pytest.raises(qdeim_cli.QdeimError, match="mass matrix"):
        qdeim_cli.pod(values[:, 10:], update=old)
    expected = np.linalg.svd(np.linalg.cholesky(mass.toarray()).T @ values, compute_uv=False)
    np.testing.assert_allclose(qdeim_cli.pod(values[:, 10:], update=old, weights=mass).singular_values, expected, 1e-9)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["short.npy", "--update", "model.nc"], "another grid"),
        (["gap.npy", "--update", "model.nc"], "row 4, snapshot 2"),
        (["masked.npy", "--update", "model.nc"], "row 4, snapshot 0"),
        (["a.npy", "--update", "masked.nc"], "masked.nc"),
        (["a.npy", "--update", "a.npy"], "needs a model"),
        (["a.npy", "--update", "model.nc", "--weights", "w.npy"], "differs from the weights"),
        (["a.npy", "--update", "plain.nc", "--center"], "not centred"),
        (["plain.nc", "--update", "model.nc"], "cannot be merged"),
        (["small.nc", "--update", "model.nc"], "cannot be merged"),
        (["model.nc", "model.nc"], "could replace the input"),
    ],
)
def test_what_does_not_fit_is_refused_and_the_model_stays(qdeim, tmp_path, words, cause):
    values, weights = snapshots()
    gap = values.copy()
    gap[4, 2] = np.nan
    masked = np.where(np.isnan(gap).any(axis=1, keepdims=True), np.nan, values)
    for name, array in {"a": values, "masked": masked, "short": values[:-1], "gap": gap, "w": weights}.items():
        np.save(f"{name}.npy", array)
    qdeim("pod", "a.npy", "-o", "plain.nc")
    qdeim("pod", "masked.npy", "--center", "-o", "masked.nc")
    qdeim("pod", "short.npy", "--center", "-o", "small.nc")
    qdeim("pod", "a.npy", "--center", "-o", "model.nc")
    before = (tmp_path / "model.nc").read_bytes()
    assert cause in qdeim.refuses("pod", *words, "-o", "model.nc")
    assert (tmp_path / "model.nc").read_bytes() == before


def sparse_matrices(count=6):
    rng = np.random.default_rng(0)
    return [scipy.sparse.coo_array(rng.standard_normal((12, 9)) * (rng.random((12, 9)) < 0.2)) for _ in range(count)]


def test_nonzeros_are_snapshots_on_the_union_of_the_patterns(qdeim):
    matrices = sparse_matrices()
    for place, matrix in enumerate(matrices):
        (scipy.io.mmwrite if place % 2 else scipy.sparse.save_npz)(f"A_{place}.{('npz', 'mtx')[place % 2]}", matrix)
    qdeim("pod", "A_*", "--nonzeros", "-o", "A.nc")
    dense = np.stack([matrix.toarray() for matrix in matrices], axis=-1)
    with xarray.open_dataset("A.nc") as model:
        np.testing.assert_array_equal([model.row, model.column], np.nonzero(dense.any(axis=-1)))
        rebuilt = model.nonzeros_modes.values @ model.coefficients.values
        np.testing.assert_allclose(rebuilt, dense[dense.any(axis=-1)], atol=1e-12)
        assert list(model.matrix_shape) == [12, 9]
    points = qdeim_cli.select("A.nc").locations
    assert all(dense[int(point["row"]), int(point["column"])].any() for point in points)


def test_a_model_of_nonzeros_grows_within_its_pattern():
    first, second, outside = sparse_matrices(3)
    old = qdeim_cli.pod([first + second], nonzeros=True)
    dense = np.stack([matrix.toarray().ravel() for matrix in (first + second, first)], axis=1)
    np.testing.assert_allclose(qdeim_cli.pod([first], update=old).singular_values, np.linalg.svd(dense)[1])
    with pytest.raises(qdeim_cli.QdeimError, match="outside the pattern"):
        qdeim_cli.pod([outside], update=old)


@pytest.mark.parametrize(
    ("other", "cause"),
    [
        (lambda a: a.T, "is 9 x 12, but"),
        (lambda a: a.toarray(), "not a sparse"),
        (lambda a: a * np.inf, "the entry in"),
    ],
)
def test_matrices_that_do_not_fit_are_refused(other, cause):
    first, second = sparse_matrices(2)
    with pytest.raises(qdeim_cli.QdeimError, match=cause):
        qdeim_cli.pod([first, other(second)], nonzeros=True)


def test_info_tells_a_model_from_snapshots(qdeim):
    np.save("a.npy", snapshots()[0])
    qdeim("pod", "a.npy", "-o", "model.nc")
    assert qdeim.json("info", "model.nc")["format"] == "qdeim model"
    assert "pod merges it" in qdeim("info", "model.nc").out
