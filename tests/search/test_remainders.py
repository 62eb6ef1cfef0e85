"""Bases of many modes, which are searched on the exact copy."""

import json
import sys

import numpy as np
import pytest
import scipy.linalg

from qdeim_cli import QdeimError, QdeimWarning, select
from qdeim_cli.linalg.dense import spectral_norm
from qdeim_cli.search import remainders
from tests import naive
from tests.bases import BASES, TIED_BASES, gaussian, kahan, orthonormal, with_spectrum
from tests.engine.test_mpi import RUN_ALL, launch

pytestmark = pytest.mark.filterwarnings("ignore::qdeim_cli.QdeimWarning")

ON_DISK, IN_MEMORY = "700K", "1G"


def lapack_pivots(basis):
    return scipy.linalg.qr(basis.conj().T, mode="r", pivoting=True)[1][: basis.shape[1]].tolist()


def lu_pivots(basis):
    return np.argsort(scipy.linalg.lu(basis, p_indices=True)[0])[: basis.shape[1]].tolist()


@pytest.mark.parametrize("memory", [ON_DISK, IN_MEMORY])
@pytest.mark.parametrize("kind", BASES)
def test_the_picks_match_the_definitions(rng, kind, memory):
    basis = BASES[kind](rng, 1225, 48)
    result = select(basis, memory=memory)
    assert result.indices.tolist() == naive.qdeim(basis)
    assert result.constant == pytest.approx(naive.constant(basis, result.indices), rel=1e-9)
    assert (result.passes == 1) == (kind != "skewed")
    assert select(basis, "deim", memory=memory).indices.tolist() == naive.deim(basis)


@pytest.mark.parametrize("dtype", ["f8", "f4", "c16", "c8"])
@pytest.mark.parametrize("rows", [230, 2500])
def test_hundreds_of_modes_in_any_type(rng, rows, dtype):
    stored = np.asfortranarray(orthonormal(rng, rows, 200, dtype[0] == "c"), dtype)
    basis = stored.astype(np.result_type(stored, float))
    result = select(stored)
    assert result.indices.tolist() == lapack_pivots(basis)
    assert result.constant == pytest.approx(naive.constant(basis, result.indices), rel=1e-11)
    assert result.inverse_norm == pytest.approx(1 / scipy.linalg.svdvals(basis[result.indices])[-1], rel=1e-11)
    assert result.orthonormal
    assert result.passes == 1


def test_deim_gives_the_pivots_of_lu(rng):
    basis = orthonormal(rng, 1500, 200) * np.logspace(0, -9, 200)
    assert select(basis, "deim").indices.tolist() == lu_pivots(basis)


@pytest.mark.parametrize("memory", [ON_DISK, IN_MEMORY])
@pytest.mark.parametrize("kind", TIED_BASES)
@pytest.mark.parametrize("method", ["qdeim", "deim"])
def test_the_lowest_tied_row_wins(rng, method, kind, memory):
    basis = TIED_BASES[kind](rng, 1024, 32)
    assert select(basis, method, memory=memory).indices.tolist() == getattr(naive, method)(basis)


def test_a_tie_is_measured_from_the_largest_value_outside_the_working_set():
    basis = np.tile(np.eye(32), (100, 1))
    basis[[5, 32 * 50 + 5, 32 * 99 + 5]] *= np.sqrt(1 + np.array([[0.6e-12], [1.3e-12], [2e-12]]))
    assert select(basis).indices.tolist() == naive.qdeim(basis)


def test_a_square_basis_ties_at_every_step(rng):
    result = select(orthonormal(rng, 300, 300))
    assert result.indices.tolist() == list(range(300))
    assert result.constant == pytest.approx(1, rel=1e-12)


def test_kahans_matrix_keeps_its_order():
    basis = kahan(40)
    assert select(basis).indices.tolist() == naive.qdeim(basis)


@pytest.mark.parametrize("memory", [ON_DISK, IN_MEMORY])
@pytest.mark.parametrize("points", [None, 43])
@pytest.mark.parametrize("method", ["qdeim", "deim"])
def test_kept_excluded_and_masked_rows(rng, method, points, memory):
    basis = np.zeros((1100, 40), complex)
    basis[200:] = orthonormal(rng, 900, 40, complex_values=True)
    rule, keep = getattr(naive, method), [811, 203]
    exclude = sorted({*rule(basis), *range(300, 500)} - set(keep))
    masked = np.where(basis.any(axis=1, keepdims=True), basis, np.nan)
    result = select(masked, method, points=points, keep=keep, exclude=exclude, memory=memory)
    assert result.indices.tolist() == rule(basis, points, keep, exclude)
    assert result.passes == 1


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_the_scale_changes_nothing(rng, scale):
    basis = orthonormal(rng, 500, 200)
    result = select(basis * scale)
    assert result.indices.tolist() == lapack_pivots(basis)
    assert result.constant == pytest.approx(naive.constant(basis, result.indices))
    assert result.inverse_norm == pytest.approx(result.constant / scale, rel=1e-9, abs=0)


@pytest.mark.parametrize("method", ["qdeim", "deim"])
def test_rows_that_cannot_span_are_refused(rng, method):
    basis = scipy.linalg.block_diag(orthonormal(rng, 300, 70), orthonormal(rng, 100, 70))
    with pytest.raises(QdeimError, match="rank-deficient on the rows"):
        select(basis, method, exclude=range(300, 400))
    with pytest.raises(QdeimError, match="only 130 rows"):
        select(np.vstack([basis, 0 * basis]), method, exclude=range(130, 400))


def test_without_room_for_the_copy_the_pivots_are_the_same(rng, monkeypatch):
    monkeypatch.setattr(remainders, "has_scratch_room", lambda size: False)
    basis = orthonormal(rng, 1225, 48)
    assert select(basis, memory=ON_DISK).indices.tolist() == lapack_pivots(basis)


def test_ranks_share_the_copy(qdeim, rng):
    basis = np.zeros((1500, 48))
    basis[520:] = orthonormal(rng, 980, 48)  # the first of three ranks has no usable row
    np.save("U.npy", basis)
    lines = [
        f"select U.npy -m {method} --json --memory {size}" for method in ("qdeim", "deim") for size in ("400K", "1G")
    ]
    finished = launch(3, sys.executable, "-c", RUN_ALL, *lines)
    assert finished.returncode == 0, finished.stderr
    found = [json.loads(report)["indices"] for report in finished.stdout.splitlines()]
    assert found == [lapack_pivots(basis)] * 2 + [lu_pivots(basis)] * 2


def test_deim_gets_a_warning_where_elimination_grows(rng):
    lower = np.eye(40) - 0.3 * np.tril(np.ones((40, 40)), -1)
    basis = np.linalg.qr(np.vstack([lower, -0.3 * np.ones((1, 40)), 1e-3 * gaussian(rng, (300, 40))]))[0]
    with pytest.warns(QdeimWarning, match="deim gave a constant"):
        select(basis, "deim")


@pytest.mark.parametrize("complex_values", [False, True])
@pytest.mark.parametrize(
    "sigma", [np.ones(200), 1 + 1e-9 * np.arange(200), np.linspace(1, 2, 200), 0.5 ** np.arange(200), np.zeros(200)]
)
def test_the_norm_of_a_large_matrix(rng, sigma, complex_values):
    values = with_spectrum(rng, (210, 200), sigma, complex_values)
    assert spectral_norm(values) == pytest.approx(sigma.max(), rel=1e-13)
