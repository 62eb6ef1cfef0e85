"""The routes for matrices with two long sides, each against LAPACK for the accuracy that docs/methods.md states."""

import json
import sys
from types import SimpleNamespace

import netCDF4
import numpy as np
import pytest
from scipy import sparse

from qdeim_cli import QdeimError, pod
from qdeim_cli.decomposition import gram16, routes
from qdeim_cli.decomposition.krylov import Proposal, find_leading
from qdeim_cli.engine.matrix import single
from tests.bases import gaussian, with_spectrum
from tests.decomposition.forcing import plan_of
from tests.engine.test_mpi import launch

pytestmark = pytest.mark.filterwarnings("ignore::qdeim_cli.QdeimWarning")

ORDER = 160
PLACES = np.arange(ORDER)
SHAPES = {"tall": (420, ORDER), "wide": (ORDER, 420)}
SPECTRA = {
    "flat": 1 - PLACES / 1000,
    "weather": (1 + PLACES) ** -0.7,
    "steep": 0.12**PLACES,
    "clustered": np.r_[np.ones(10), 0.5 + 1e-9 * PLACES[:5], 0.3 * 0.9 ** PLACES[:-15]],
    "deficient": np.r_[0.8 ** PLACES[:12], np.zeros(ORDER - 12)],
    "plateau": np.r_[1, 0.5, 1e-6 * (1 + PLACES[:-2]) ** -0.5],
}
TOO_STEEP_FOR_GRAM = ("steep", "plateau")
ROUTES = ("gram-double", "gram-single", "lanczos-double", "lanczos-single")
ROUGH_GRAMS = [("gram-single", "f8"), ("gram-single", "c16")]
if gram16.PATHS:
    ROUGH_GRAMS += [("gram-16bit", "f4"), ("gram-16bit", "f8")]


@pytest.fixture(autouse=True)
def small_matrices_count_as_large(monkeypatch):
    monkeypatch.setattr(routes, "SHORT_SIDE", 10)


@pytest.fixture
def force(monkeypatch):
    """Make the plan the named routes, and then the whole spectrum."""

    def set_plan(*names, **options):
        monkeypatch.setattr(routes, "plan_routes", plan_of(*names, **options))

    return set_plan


def stored_for(route, values):
    return values.astype(single(values.dtype)) if route.endswith("single") else values


def assert_keeps_promise(result, snapshots, center=False, root=None, is_coarse=False):
    """`root` is a matrix L* with L L* = W."""
    is_coarse = is_coarse or snapshots.dtype == single(snapshots.dtype)
    value_limit, residual_limit = (1e-8, 1e-5) if is_coarse else (1e-13, 1e-10)
    anomalies = np.nan_to_num(snapshots.astype(np.result_type(snapshots, float)))
    for _ in range(2 * center):
        anomalies = anomalies - anomalies.mean(axis=1, keepdims=True)
    weighted = anomalies if root is None else root @ anomalies
    modes = result.basis if root is None else root @ result.basis
    sigma = np.linalg.svd(weighted, compute_uv=False)
    rank = result.rank

    listed = result.singular_values
    np.testing.assert_allclose(listed, sigma[: len(listed)], rtol=0, atol=value_limit * sigma[0])
    np.testing.assert_allclose(modes.conj().T @ modes, np.eye(rank), rtol=0, atol=1e-12)
    residuals = np.linalg.norm(modes.conj().T @ weighted - result.coefficients, axis=1)
    assert residuals.max() <= residual_limit * sigma[0]
    # The other half of the definition, X v = sigma u, which also covers the rows that have no weight.
    images = anomalies @ result.coefficients.conj().T / listed[:rank]
    strong = listed[:rank] > 1e-3 * sigma[0]
    misfits = np.linalg.norm(images - result.basis * listed[:rank], axis=0)
    assert misfits[strong].max() <= 3 * residual_limit * sigma[0]
    assert result.discarded == pytest.approx(np.linalg.norm(sigma[rank:]), rel=1e-3, abs=3 * residual_limit * sigma[0])
    assert result.energy == pytest.approx(sigma[:rank] @ sigma[:rank] / (sigma @ sigma), rel=100 * value_limit)


@pytest.mark.parametrize("complex_values", [False, True])
@pytest.mark.parametrize("spectrum", SPECTRA)
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("route", ROUTES)
def test_each_route_is_accurate_or_hands_over(rng, force, route, shape, spectrum, complex_values):
    snapshots = stored_for(route, with_spectrum(rng, SHAPES[shape], SPECTRA[spectrum], complex_values))
    force(route)
    result = pod(snapshots, 12, memory="4M")
    assert_keeps_promise(result, snapshots)
    hands_over = route.startswith("gram") and spectrum in TOO_STEEP_FOR_GRAM
    if hands_over or route != "lanczos-single" or spectrum not in TOO_STEEP_FOR_GRAM:
        assert result.route == ("whole" if hands_over else route)


@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("route", ["gram-single", "lanczos-single"])
def test_single_precision_with_a_large_mean(rng, force, route, shape, center):
    anomalies = 100 * with_spectrum(rng, SHAPES[shape], SPECTRA["weather"])
    snapshots = (anomalies + rng.uniform(900, 1100, (len(anomalies), 1))).astype("f4")
    force(route, "lanczos-double")
    result = pod(snapshots, 10, center=center)
    assert_keeps_promise(result, snapshots, center)
    assert result.route == (route if center or route == "lanczos-single" else "lanczos-double")
    if center:
        np.testing.assert_allclose(result.mean, snapshots.mean(axis=1, dtype=float), rtol=1e-14)


@pytest.mark.parametrize("complex_values", [False, True])
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("route", ROUTES)
def test_centred_weighted_masked_and_out_of_core(rng, force, tmp_path, route, shape, complex_values):
    snapshots = stored_for(route, with_spectrum(rng, SHAPES[shape], SPECTRA["weather"], complex_values) + 0.5)
    weights = rng.uniform(0.2, 1, len(snapshots))
    weights[[2, 40]] = 0
    snapshots[[0, 7, 8, 100]] = np.nan
    np.save(tmp_path / "X.npy", np.asfortranarray(snapshots))
    force(route)
    result = pod(tmp_path / "X.npy", 6, center=True, weights=weights, memory="700K")
    assert (result.route, result.masked_rows) == (route, 4)
    assert_keeps_promise(result, snapshots, center=True, root=np.diag(np.sqrt(weights)))
    np.testing.assert_array_equal(np.isnan(result.mean), np.isnan(snapshots[:, 0]))


@pytest.mark.parametrize(("shape", "memory"), [("tall", "2M"), ("wide", "2M"), ("wide", "800K")])
@pytest.mark.parametrize("route", ["gram-double", "lanczos-double"])
def test_a_mass_matrix(rng, force, route, shape, memory):
    snapshots = with_spectrum(rng, SHAPES[shape], SPECTRA["weather"])
    rows = len(snapshots)
    mass = sparse.diags_array([1.0, 4.0, 1.0], offsets=[-1, 0, 1], shape=(rows, rows)).tocsr()
    force(route)
    result = pod(snapshots, 8, center=True, weights=mass, memory=memory)
    assert result.route == route
    assert_keeps_promise(result, snapshots, center=True, root=np.linalg.cholesky(mass.toarray()).T)


def test_an_indefinite_mass_matrix_is_refused(rng, force):
    mass = sparse.diags_array([1.0, 0.1, 1.0], offsets=[-1, 0, 1], shape=(420, 420)).tocsr()
    force("lanczos-double", "gram-double")
    with pytest.raises(QdeimError, match="positive definite"):
        pod(with_spectrum(rng, SHAPES["tall"], SPECTRA["weather"]), 5, weights=mass)


@pytest.mark.parametrize("copies", [8, 9, 20])
@pytest.mark.parametrize("route", ROUTES)
def test_more_equal_values_than_a_block_has_rows_are_all_found(rng, force, route, copies):
    sigma = np.r_[2, np.ones(copies), 0.7 * 0.8 ** np.arange(399 - copies)]
    snapshots = stored_for(route, with_spectrum(rng, (500, 400), sigma))
    force(route)
    result = pod(snapshots, 25)
    assert result.route == route
    assert_keeps_promise(result, snapshots)


@pytest.mark.parametrize("route", ROUTES)
def test_a_diagonal_matrix_whose_krylov_space_ends_at_once(force, route):
    snapshots = stored_for(route, np.eye(300, ORDER) * np.r_[np.full(14, 3.0), np.ones(ORDER - 14)])
    force(route)
    assert_keeps_promise(pod(snapshots, 18), snapshots)


@pytest.mark.parametrize("limit", [{"energy": 0.9}, {"rtol": 0.1}, {"rank": 9, "energy": 0.99}, {"energy": 0.2}])
@pytest.mark.parametrize("route", ROUTES)
def test_every_route_keeps_the_same_modes_with_the_same_signs(rng, force, route, limit):
    snapshots = stored_for(route, with_spectrum(rng, SHAPES["tall"], SPECTRA["weather"], complex_values=True))
    force()
    whole = pod(snapshots, **limit)
    force(route)
    result = pod(snapshots, **limit)
    assert (result.route, result.rank) == (route, whole.rank)
    np.testing.assert_allclose(result.basis, whole.basis, atol=1e-3 if route.endswith("single") else 1e-8)


@pytest.mark.parametrize("shape", SHAPES)
def test_lanczos_finds_the_numerical_rank(rng, force, shape):
    snapshots = with_spectrum(rng, SHAPES[shape], np.logspace(0, -12, 25))
    force("lanczos-double")
    result = pod(snapshots)
    assert (result.route, result.rank) == ("lanczos-double", np.linalg.matrix_rank(snapshots))
    assert_keeps_promise(result, snapshots)
    with pytest.raises(QdeimError, match="numerical rank 25"):
        pod(snapshots, 27)


@pytest.mark.parametrize("route", ROUTES)
def test_a_run_repeats_bit_for_bit_on_any_threads(rng, force, route):
    snapshots = stored_for(route, with_spectrum(rng, SHAPES["tall"], SPECTRA["weather"]))
    force(route)
    first, second = (pod(snapshots, 5, memory="2M", threads=threads) for threads in (1, 3))
    np.testing.assert_array_equal(first.basis, second.basis)


@pytest.mark.parametrize(("dtype", "scale"), [("f8", 1e-200), ("f8", 1e200), ("f4", 1e-25), ("f4", 1e25)])
@pytest.mark.parametrize("solver", ["gram", "lanczos"])
def test_extreme_scales_stay_on_their_route(rng, force, solver, dtype, scale):
    snapshots = (scale * with_spectrum(rng, SHAPES["tall"], SPECTRA["weather"])).astype(dtype)
    route = f"{solver}-{'single' if dtype == 'f4' else 'double'}"
    force(route)
    result = pod(snapshots, 5)
    assert result.route == route
    np.testing.assert_allclose(result.singular_values / scale, SPECTRA["weather"][:5], rtol=1e-6)


@pytest.mark.parametrize("route", ROUTES)
def test_zeros_and_strays_are_refused_on_every_route(rng, force, route):
    force(route)
    with pytest.raises(QdeimError, match="rank 0"):
        pod(stored_for(route, np.zeros(SHAPES["tall"])), 3)
    for shape in SHAPES.values():
        snapshots = stored_for(route, gaussian(rng, shape))
        snapshots[77, 131] = np.nan
        with pytest.raises(QdeimError, match="row 77, snapshot 131 is"):
            pod(snapshots, 3)


def test_lanczos_hands_a_flat_spectrum_to_gram(rng, force):
    snapshots = with_spectrum(rng, SHAPES["tall"], SPECTRA["flat"])
    force("lanczos-double", "gram-double", patience=24)
    result = pod(snapshots, 5)
    assert (result.route, result.passes) == ("gram-double", 3 + 3)
    assert_keeps_promise(result, snapshots)


def test_a_spike_that_overflows_single_precision_is_handed_to_double(rng, force):
    snapshots = with_spectrum(rng, (2000, ORDER), SPECTRA["weather"]).astype("f4")
    snapshots[1234] *= 1e25
    force("lanczos-single", "gram-single", "lanczos-double")
    result = pod(snapshots, 1)
    assert result.route == "lanczos-double"
    assert result.singular_values[0] == pytest.approx(np.linalg.norm(snapshots[1234].astype(float)), rel=1e-12)


@pytest.mark.parametrize(("route", "flaw"), [("lanczos-single", 3e-5), ("lanczos-double", 3e-10)])
def test_a_proposal_that_is_slightly_wrong_is_not_taken(rng, force, monkeypatch, route, flaw):
    snapshots = stored_for(route, with_spectrum(rng, SHAPES["tall"], SPECTRA["weather"]))

    def propose_flawed(*arguments):
        sigma, vectors = find_leading(*arguments)
        return Proposal(sigma, vectors + flaw * rng.standard_normal(vectors.shape) / np.sqrt(ORDER))

    monkeypatch.setattr("qdeim_cli.decomposition.lanczos.find_leading", propose_flawed)
    force(route)
    result = pod(snapshots, 5)
    assert result.route == "whole"
    assert_keeps_promise(result, snapshots)


@pytest.mark.parametrize("spectrum", ["flat", "weather", "clustered", "deficient"])
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(("route", "dtype"), ROUGH_GRAMS)
def test_a_rough_gram_matrix_is_corrected_to_the_accuracy_of_the_input(rng, force, route, dtype, shape, spectrum):
    anomalies = with_spectrum(rng, SHAPES[shape], SPECTRA[spectrum], complex_values=dtype == "c16")
    snapshots = (anomalies + 0.1).astype(dtype)
    weights = rng.uniform(0.9, 1, len(snapshots))
    snapshots[[3, 9]] = np.nan
    force(route)
    result = pod(snapshots, 12, center=True, weights=weights, memory="2M")
    assert result.route == route
    assert_keeps_promise(result, snapshots, center=True, root=np.diag(np.sqrt(weights)))


@pytest.mark.parametrize("spread", [0, 1e-12, 1e-10, 1e-8, 1e-6, 1e-4])
@pytest.mark.parametrize("route", ROUTES)
def test_a_cluster_that_outlasts_the_spare_vectors_is_resolved_or_handed_over(rng, force, route, spread):
    sigma = np.r_[1, 0.8 + np.linspace(spread, 0, 40), 0.05 * 0.9 ** np.arange(259)]
    snapshots = stored_for(route, with_spectrum(rng, (400, 300), sigma))
    force(route, "gram-double")
    assert_keeps_promise(pod(snapshots, 5), snapshots)


def test_the_route_follows_the_input_and_the_memory(rng):
    snapshots = with_spectrum(rng, (2500, 600), (1.0 + np.arange(600)) ** -0.7)
    assert pod(snapshots, 60).route.startswith("gram")
    assert pod(snapshots.astype("f4"), 60).route == ("gram-16bit" if gram16.PATHS else "gram-single")
    assert pod(snapshots.astype("f4"), 10, memory="4M").route == "lanczos-single"
    assert pod(snapshots).route == "whole"
    with pytest.raises(QdeimError, match="finding 60 modes needs --memory 2MiB"):
        pod(snapshots, 60, memory="1M")


def test_only_the_whole_spectrum_has_a_limit_on_the_shorter_side(rng, monkeypatch, tmp_path):
    for module in ("plan", "whole"):
        monkeypatch.setattr(f"qdeim_cli.decomposition.{module}.LONGEST_WHOLE_SPECTRUM", ORDER - 1)
    snapshots = with_spectrum(rng, SHAPES["tall"], SPECTRA["weather"])
    assert_keeps_promise(pod(snapshots, 4), snapshots)
    with pytest.raises(QdeimError, match="needs all 160 singular values"):
        pod(snapshots, 4, singular_values=tmp_path / "sigma.txt")


ON_RANKS = """
import sys
sys.path.insert(0, sys.argv.pop(1))
from qdeim_cli.cli.main import main
from qdeim_cli.decomposition import routes
from tests.decomposition.forcing import plan_of
routes.SHORT_SIDE = 10
for line in sys.argv[1:]:
    route, *arguments = line.split()
    routes.plan_routes = plan_of(route)
    assert main(["pod", *arguments, "--mpi", "--json"]) == 0
"""


def test_every_route_on_ranks(qdeim, rng, root):
    roots, cases = {}, []
    for shape, (rows, count) in SHAPES.items():
        snapshots = with_spectrum(rng, (rows, count), SPECTRA["weather"]) + 0.5
        snapshots[: rows // 2 + 3] = np.nan  # all rows of the first rank, where the rows are shared out
        np.save(f"{shape}_single.npy", snapshots.astype("f4"))
        np.save(f"{shape}_double.npy", snapshots)
        weights = rng.uniform(0.5, 1, rows)
        np.save(f"{shape}.npy", weights)
        roots[f"{shape}.npy"] = np.diag(np.sqrt(weights))
        cases += [(route, f"{shape}_{route.split('-')[1]}.npy", f"{shape}.npy") for route in ROUTES]
        cases += [(route, f"{shape}_double.npy", f"{shape}.npy") for route, dtype in ROUGH_GRAMS if dtype == "f8"]
    mass = sparse.diags_array([1.0, 4.0, 1.0], offsets=[-9, 0, 9], shape=(420, 420)).tocsr()
    sparse.save_npz("mass.npz", mass)
    roots["mass.npz"] = np.linalg.cholesky(mass.toarray()).T
    np.save("steep.npy", with_spectrum(rng, SHAPES["tall"], SPECTRA["steep"]))
    cases += [("gram-double", "tall_double.npy", "mass.npz"), ("lanczos-double", "steep.npy", "mass.npz")]

    lines = [
        f"{route} {source} -r 10 --center --weights {weights} --memory 2M -o U{number}.npy --coefficients a{number}.npy"
        for number, (route, source, weights) in enumerate(cases)
    ]
    done = launch(2, sys.executable, "-c", ON_RANKS, str(root), *lines)
    assert done.returncode == 0, done.stderr
    reports = map(json.loads, done.stdout.splitlines())
    for number, ((route, source, weights), report) in enumerate(zip(cases, reports, strict=True)):
        assert report["route"] == route
        report["singular_values"] = np.array(report["singular_values"])
        result = SimpleNamespace(**report, basis=np.load(f"U{number}.npy"), coefficients=np.load(f"a{number}.npy"))
        assert_keeps_promise(result, np.load(source), center=True, root=roots[weights])


@pytest.mark.parametrize("memory", ["2M", "1G"])
@pytest.mark.parametrize(
    "storage",
    [{}, {"zlib": True, "chunksizes": (1, 23, 31)}, {"zlib": True, "chunksizes": (50, 7, 9)}, {"datatype": "i2"}],
    ids=["plain", "compressed", "tiled", "packed"],
)
def test_daily_maps_from_a_netcdf_file(qdeim, rng, storage, memory):
    maps = 280 + 50 * with_spectrum(rng, (600, 23 * 31), (1.0 + np.arange(600)) ** -0.7).reshape(600, 23, 31)
    land = np.broadcast_to(rng.random((23, 31)) < 0.1, maps.shape)
    with netCDF4.Dataset("days.nc", "w") as file:
        for name, size in zip(("time", "y", "x"), maps.shape, strict=True):
            file.createDimension(name, size)
        variable = file.createVariable(
            "t", dimensions=("time", "y", "x"), fill_value=-32767, **{"datatype": "f4", **storage}
        )
        if "datatype" in storage:
            variable.setncatts({"scale_factor": 1e-3, "add_offset": 281.0})
        variable[:] = np.ma.array(maps, mask=land)
        snapshots = variable[:].astype(float).filled(np.nan).reshape(600, -1).T
    result = pod("days.nc", 7, center=True, memory=memory)
    assert result.route in ("lanczos-single", "gram-single", "gram-16bit")
    assert_keeps_promise(result, snapshots, center=True, is_coarse=True)


def test_modes_in_single_precision(qdeim, rng):
    np.save("X.npy", with_spectrum(rng, (50, 8), 0.5 ** np.arange(8)) + 1)
    qdeim("pod", "X.npy", "-r", 3, "--save-mean", "mean.npy", "--dtype", "single", "-o", "U.npy")
    exact = pod("X.npy", 3, center=True)
    for path, values in {"U.npy": exact.basis, "mean.npy": exact.mean}.items():
        np.testing.assert_array_equal(np.load(path), values.astype("f4"), strict=True)
    qdeim("pod", "X.npy", "-r", 3, "--center", "--dtype", "single", "-o", "model.nc")
    with netCDF4.Dataset("model.nc") as model:
        assert (model["field_modes"].dtype, model["singular_values"].dtype) == ("f4", "f8")
    np.save("U8.npy", exact.basis)
    assert qdeim.json("select", "model.nc")["indices"] == qdeim.json("select", "U8.npy")["indices"]
    assert "single" in qdeim.refuses("pod", "X.npy", "--dtype", "half", "-o", "V.npy", code=2)
