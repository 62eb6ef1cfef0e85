"""Every path of the kernel gives the indices of the naive definitions, from one read of the basis."""

import os
import shutil
import sysconfig
from pathlib import Path

import numpy as np
import pytest

from qdeim_cli import select
from qdeim_cli.search import kernel, search
from tests import naive
from tests.bases import BASES, TIED_BASES, orthonormal

pytestmark = pytest.mark.filterwarnings("ignore::qdeim_cli.QdeimWarning")


def test_the_kernel_was_built_if_it_could_be():
    compiler = (os.environ.get("CC") or sysconfig.get_config_var("CC")).split()[0]
    has_headers = Path(sysconfig.get_path("include"), "Python.h").exists()
    if not (has_headers and shutil.which(compiler)) or Path(compiler).name == "false":
        pytest.skip("no compiler")
    assert kernel.PATHS[-2:] == ["portable", "numpy"]


def test_the_version_names_the_path(qdeim, kernel_path):
    assert qdeim("--version").out.endswith(f"kernel: {kernel_path}\n")


def test_an_unknown_path_is_refused(qdeim, rng, monkeypatch):
    monkeypatch.setenv("QDEIM_KERNEL", "quantum")
    np.save("U.npy", orthonormal(rng, 20, 3))
    assert "QDEIM_KERNEL" in qdeim.refuses("select", "U.npy", code=2)


@pytest.mark.parametrize("method", ["qdeim", "deim", "lu", "sopt"])
@pytest.mark.parametrize("kind", ["random", "complex", "smooth-1d", "skewed", "mirrored"])
def test_indices(rng, kernel_path, method, kind):
    basis = (BASES | TIED_BASES)[kind](rng, 2002, 7)
    if kind == "skewed":
        basis *= 1e-90
    excluded = rng.choice(len(basis), 300, replace=False)
    result = select(basis, method, points=10, exclude=excluded, memory="300K")
    assert result.indices.tolist() == getattr(naive, method)(basis / np.abs(basis).max(), 10, exclude=excluded)


@pytest.mark.parametrize("method", ["qdeim", "deim"])
@pytest.mark.parametrize("excess", [-1e-3, -1e-5, -1e-10, 1e-10, 1e-7, 1e-5, 1e-4, 1e-3])
def test_a_rival_near_the_margin_wins_only_if_it_is_better(rng, kernel_path, method, excess):
    basis, rule = orthonormal(rng, 3001, 9), getattr(naive, method)
    picks = rule(basis)
    # The twin has the last pick's residual and nothing else, so it is short and in no early working set.
    weights = np.linalg.inv(basis[picks])[:, -1]
    twin = 1501
    basis[twin] = (1 + excess) * weights / (weights @ weights)
    result = select(basis, method, memory="400K")
    assert result.indices.tolist() == rule(basis)
    assert (twin in result.indices) == (excess > 0)


@pytest.mark.parametrize(("memory", "room"), [("1G", True), ("1M", True), ("1M", False)])
def test_the_basis_is_read_once_wherever_its_copy_fits(rng, kernel_path, monkeypatch, memory, room):
    monkeypatch.setattr(search, "_SMALL_BYTES", 0)
    if not room:
        monkeypatch.setattr(shutil, "disk_usage", lambda path: shutil._ntuple_diskusage(0, 0, 0))
    basis = orthonormal(rng, 30_001, 11)
    result = select(basis, "deim", memory=memory)
    assert result.indices.tolist() == naive.deim(basis)
    assert (result.passes == 1) == room


@pytest.mark.parametrize("modes", [70, 170])
def test_many_modes_are_oversampled_as_defined(rng, modes):
    basis = orthonormal(rng, 400, modes, True)
    rows = select(basis, points=modes + 6).indices.tolist()
    assert rows == naive.gappy(basis, rows[:modes], modes + 6)
    kept = list(range(300))  # well conditioned, so that the Gram matrix serves at every step
    assert select(basis, keep=kept, points=312).indices.tolist() == naive.gappy(basis, kept, 312)


def test_maxvol_leaves_no_large_entry(rng, kernel_path):
    basis = BASES["smooth-2d"](rng, 10_000, 30)
    rows = select(basis, "maxvol", memory="2M").indices
    assert np.abs(basis @ np.linalg.inv(basis[rows])).max() <= 1.01
    assert np.abs(basis @ np.linalg.inv(basis[naive.qdeim(basis)])).max() > 1.01  # so swaps were needed
