"""An update gives the rank, the warnings and the advice of one `pod` of all the snapshots."""

import gzip
import warnings
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray

import qdeim_cli


def of_rank_two(rng, rows, count):
    return rng.standard_normal((rows, 2)) @ rng.standard_normal((2, count))


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize(("rows", "count", "batches"), [(60, 20, 2), (500, 600, 2), (6, 900, 3), (200, 120, 12)])
@pytest.mark.parametrize("weight", [None, 1e8])
def test_the_rounding_of_a_large_mean_is_no_mode(rng, rows, count, batches, order, weight):
    values = 1e6 + of_rank_two(rng, rows, count)
    weights = None if weight is None else weight * rng.uniform(1, 2, rows)
    model = None
    for batch in np.split(values, batches, axis=1):
        model = qdeim_cli.pod(np.array(batch, order=order), center=True, weights=weights, update=model)
        assert model.rank == 2
    with pytest.raises(qdeim_cli.QdeimError, match=f"{rows} x {count + 1} snapshots have numerical rank 2"):
        qdeim_cli.pod(values[:, :1], update=model, rank=3)


def test_a_small_true_mode_stays(rng):
    values = 1e6 + of_rank_two(rng, 60, 20) + 1e-7 * of_rank_two(rng, 60, 20)
    assert qdeim_cli.pod(values[:, 10:], update=qdeim_cli.pod(values[:, :10], center=True)).rank == 4


@pytest.mark.parametrize("single", ["old", "new", "model"])
def test_single_precision_is_remembered(qdeim, rng, single):
    values = 300 + of_rank_two(rng, 60, 20)
    np.save("old.npy", values[:, :10].astype("f4" if single == "old" else "f8"))
    np.save("new.npy", values[:, 10:].astype("f4" if single == "new" else "f8"))
    qdeim("pod", "old.npy", "--center", "--dtype", "single" if single == "model" else "double", "-o", "m.nc")
    assert "after the first 2 are rounding noise" in qdeim("pod", "new.npy", "--update", "m.nc", "-o", "m.nc").err
    assert "after the first 2 are rounding noise" in qdeim("pod", "m.nc", "-o", "again.nc").err


def test_an_energy_out_of_reach_gets_a_warning(rng):
    values = rng.standard_normal((40, 8))
    model = qdeim_cli.pod(values[:, :4], rank=1)
    with pytest.warns(qdeim_cli.QdeimWarning, match="--energy 0.9 cannot be reached"):
        assert qdeim_cli.pod(values[:, 4:], update=model, energy=0.9).rank == 5
    with warnings.catch_warnings(action="error"):
        assert qdeim_cli.pod(values[:, 4:], update=model, energy=0.5).energy >= 0.5
        assert qdeim_cli.pod(values[:, 4:], update=model, energy=0.9, rank=2).rank == 2
        assert qdeim_cli.pod(values[:, 4:], update=qdeim_cli.pod(values[:, :4]), energy=1).rank == 8


@pytest.mark.parametrize("rows", [40, 5])
@pytest.mark.parametrize("flags", [[], ["--gaps", "drop"]])
@pytest.mark.parametrize("dead", ["old", "new"])
def test_a_row_that_only_one_side_masks_is_named(qdeim, rng, dead, flags, rows):
    for name in ("old", "new"):
        values = rng.standard_normal((rows, 8))
        if name == dead:
            values[3] = np.nan
        np.save(f"{name}.npy", values)
    qdeim("pod", "old.npy", "--center", "-o", "m.nc")
    message = qdeim.refuses("pod", "new.npy", "--update", "m.nc", *flags, "-o", "m.nc")
    assert "row 3" in message
    assert "keeps its masked rows" in message
    assert "--gaps" not in message


@pytest.fixture
def unlike(qdeim, rng):
    """Write two variables of unlike sizes, and return the words that read them."""
    np.savez("x.npz", p=1e4 * rng.standard_normal((30, 10)), u=rng.standard_normal((30, 10)))
    return ["pod", "x.npz", "--variable", "p", "--variable", "u", "--center"]


def test_unlike_variables_are_measured_over_all_snapshots(qdeim, unlike):
    qdeim(*unlike, "-o", "all.nc")
    qdeim(*unlike, "--slice", ":5", "-r", 1, "-o", "m.nc")
    said = qdeim(*unlike, "--slice", "5:", "--update", "m.nc", "-o", "m.nc").err
    assert "make a new model with --standardize variable" in said
    expected = [np.sqrt(values.var(axis=1).sum()) for values in dict(np.load("x.npz")).values()]
    for name in ("all.nc", "m.nc"):
        np.testing.assert_allclose(xarray.load_dataset(name).variable_sizes, expected)


def test_a_model_without_recorded_sizes_is_measured(qdeim, unlike):
    qdeim(*unlike, "--slice", ":5", "-o", "m.nc")
    with h5py.File("m.nc", "r+") as file:
        del file.attrs["variable_sizes"]
    assert "times the size of 'u'" in qdeim(*unlike, "--slice", "5:", "--update", "m.nc", "-o", "m.nc").err


def test_a_standardized_model_gets_no_advice_to_standardize(qdeim, unlike):
    qdeim(*unlike, "--slice", ":5", "--standardize", "variable", "-o", "m.nc")
    assert "warning" not in qdeim(*unlike, "--slice", "5:", "--update", "m.nc", "-o", "m.nc").err


@pytest.mark.parametrize("name", ["m.h5", "m.nc.old", "m.nc.gz", "m", "-"])
@pytest.mark.parametrize("flags", [[], ["--update"]])
def test_a_model_is_known_under_any_name(qdeim, rng, name, flags):
    values = rng.standard_normal((30, 8))
    qdeim_cli.pod(values[:, :5], output="m.nc")
    np.save("new.npy", values[:, 5:])
    data = Path("m.nc").read_bytes()
    if name != "-":
        Path(name).write_bytes(gzip.compress(data) if name.endswith(".gz") else data)
    report = qdeim.json("pod", "new.npy", *flags, name, stdin=data)
    np.testing.assert_allclose(report["singular_values"], np.linalg.svd(values)[1])
