"""The paper's examples, through the command line and the Makefile that a user would run."""

import json
import subprocess
import sys

import numpy as np
import pytest
from models.functions import oscillation, random_basis, sinh
from report import RC_LADDER

# From dense NumPy and SciPy on the same discretisation: DEIM, Q-DEIM.
FITZHUGH_NAGUMO = {
    4: (2.7141e-2, 2.7723e-2),
    5: (2.8344e-2, 2.6085e-2),
    6: (2.5831e-2, 2.2478e-2),
    7: (2.4654e-2, 2.4693e-2),
}


def test_the_oscillation(qdeim, root):
    report = qdeim.json("pod", root / "sample_data/snapshots.h5:f", "-o", "U.npy")
    assert report["rank"] == 34
    assert report["singular_values"][0] == pytest.approx(1414.76746)
    assert report["singular_values"][33] / 1414.76746 == pytest.approx(2.59e-12, rel=2e-3, abs=0)
    assert qdeim.json("select", "U.npy", "-m", "deim")["constant"] == pytest.approx(79.14, abs=0.02)
    assert qdeim.json("select", "U.npy", "-o", "S.txt")["constant"] == pytest.approx(20.886, abs=0.005)

    snapshots = oscillation(np.linspace(0, np.pi, 200))
    np.save("F.npy", snapshots)
    qdeim("project", "U.npy", "S.txt", "F.npy", "-o", "approx.npy")
    errors = np.linalg.norm(np.load("approx.npy") - snapshots, axis=0) / np.linalg.norm(snapshots, axis=0)
    assert [np.median(errors), errors.max()] == pytest.approx([2.4e-12, 1.0e-8], rel=0.05, abs=0)


def test_the_sample_files_are_what_their_script_makes(qdeim, root, tmp_path):
    import make_samples

    make_samples.main(tmp_path)
    for name in ("snapshots.npy", "snapshots.h5", "held_out.zarr"):
        stored, made = (qdeim.json("pod", path, "-r", 9) for path in (root / "sample_data" / name, name))
        assert stored["singular_values"][:9] == pytest.approx(made["singular_values"][:9])


def test_the_first_random_basis(qdeim):
    np.save("U.npy", random_basis(0))
    results = qdeim.json("compare", "U.npy", "--methods", "deim,qdeim")["results"]
    assert [result["constant"] for result in results] == pytest.approx([81.5464, 70.6257], abs=1e-4)


def test_the_sinh_function(qdeim):
    np.save("X.npy", sinh(np.linspace(0, np.pi, 100)[1:]))
    qdeim("pod", "X.npy", "-r", 11, "-o", "U.npy")
    assert sorted(qdeim.json("select", "U.npy")["indices"]) == [0, 1, 2, 3, 4, 6, 9, 15, 29, 68, 1999]
    deim, pivoted, random = qdeim.json("compare", "U.npy", "--methods", "deim,qdeim,random")["results"]
    assert [deim["constant"], pivoted["constant"]] == pytest.approx([41.265, 41.620], abs=1e-3)
    assert random["constant"] is None or random["constant"] > 1e6


def test_reduced_models_have_the_published_errors(root, tmp_path):
    make = ["make", "-C", root / "sample_data", "reduced-models", f"B={tmp_path}", f"PYTHON={sys.executable}"]
    subprocess.run([*make, "RC_RANKS=10 20", "-j2"], check=True, capture_output=True, timeout=900)

    def errors(model, rank, key):
        return [json.loads((tmp_path / f"{model}_{m}-{rank}.json").read_text())[key] for m in ("deim", "qdeim")]

    assert len(RC_LADDER) == 4
    for (rank, key), printed in RC_LADDER.items():
        assert errors("rc", rank, key) == pytest.approx(printed, rel=1e-4)
    for rank, reference in FITZHUGH_NAGUMO.items():
        assert errors("fn", rank, "state") == pytest.approx(reference, rel=1e-3)
    assert (tmp_path / "rc_deim-10.txt").read_text().split() == ["0", "1", "3", "6", "2", "12", "18", "9", "5", "4"]
    assert subprocess.run([*make, "RC_RANKS=10 20", "--question"], capture_output=True).returncode == 0
