from collections import Counter
from statistics import median

import numpy as np
import pytest
import zarr
from models.functions import oscillation

from qdeim_cli import ConstantNotMet, pod, select
from qdeim_cli.formats.arrays.zarr.direct import ChunkFiles
from qdeim_cli.selection.estimator import IncrementalEstimator
from tests import naive
from tests.bases import gaussian, orthonormal, spiky

SEEDS = range(200)


@pytest.fixture(scope="module")
def oscillation_basis():
    return pod(oscillation(np.linspace(0, np.pi, 40))).basis


def runs(basis, threshold, **options):
    results = [select(basis, "qdeimr", seed=seed, max_constant=threshold, **options) for seed in SEEDS]
    for result in results:
        assert len(set(result.indices)) == basis.shape[1]
        assert result.constant == pytest.approx(np.linalg.norm(np.linalg.inv(basis[result.indices]), 2))
        assert result.constant <= result.max_constant
    return results


def test_the_oscillation_needs_few_rows(oscillation_basis):
    results = runs(oscillation_basis, None)
    assert results[0].max_constant == pytest.approx(582.1, abs=0.05)
    assert median(result.rows_visited for result in results) < 300
    assert {result.passes for result in results} == {0}


@pytest.mark.parametrize("on_reject", ["restart", "continue"])
@pytest.mark.parametrize("sampling", ["uniform", "leverage", "largest"])
def test_every_variant_meets_a_tight_threshold_by_sampling(sampling, on_reject):
    basis = pod(oscillation(np.linspace(0, np.pi, 40))[::5], 12).basis
    results = runs(basis, 1.6 * select(basis).constant, sampling=sampling, on_reject=on_reject)
    assert not any(result.full_search for result in results)


def test_continue_escapes_its_dead_ends(oscillation_basis):
    assert not any(result.full_search for result in runs(oscillation_basis, 116.4, on_reject="continue"))


def test_leverage_finds_spikes(rng):
    results = runs(spiky(rng, 10_000, 20), None, sampling="leverage")
    assert median(result.rows_visited for result in results) < 200


def test_long_uniform_draws_suggest_leverage(qdeim, rng):
    np.save("U.npy", spiky(rng, 10_000, 20))
    assert "--sampling leverage" in qdeim("select", "U.npy", "-m", "qdeimr").err


def test_it_says_that_it_assumes_orthonormality(qdeim, rng):
    np.save("U.npy", orthonormal(rng, 3000, 5))
    assert "assumed orthonormal" in qdeim("select", "U.npy", "-m", "qdeimr").err


def test_an_impossible_threshold_ends_in_full_qdeim(rng):
    basis = orthonormal(rng, 3000, 5)
    with pytest.raises(ConstantNotMet) as failure:
        select(basis, "qdeimr", max_constant=1.5)
    assert failure.value.result.indices.tolist() == naive.qdeim(basis)


def test_a_window_of_all_rows_is_qdeim(rng):
    basis = orthonormal(rng, 300, 6, complex_values=True)
    assert select(basis, "qdeimr", window=300).indices.tolist() == naive.qdeim(basis)


def test_more_searches_are_no_worse_and_repeat(oscillation_basis):
    one, many, again = (
        select(oscillation_basis, "qdeimr", searches=searches, threads=threads)
        for searches, threads in ((1, 1), (8, 1), (8, 3))
    )
    assert many.constant < one.constant
    assert many.indices.tolist() == again.indices.tolist()


def test_cost_does_not_grow_with_the_rows():
    rows = 10**10
    result = select(np.broadcast_to(rows**-0.5, (rows, 1)), "qdeimr", max_constant=2e5, memory="1M")
    assert (result.rows_visited, result.passes) == (1, 0)
    assert result.constant == pytest.approx(1e5)


def test_no_chunk_is_decoded_twice(tmp_path, oscillation_basis, monkeypatch):
    zarr.create_array(tmp_path / "U.zarr", data=oscillation_basis, chunks=(50, 34))
    reads = Counter()
    read_chunk = ChunkFiles._read

    def counting(self, key):
        reads[key] += 1
        return read_chunk(self, key)

    monkeypatch.setattr(ChunkFiles, "_read", counting)
    result = select(tmp_path / "U.zarr", "qdeimr")
    assert max(reads.values()) == 1
    assert result.rows_visited == 50 * reads.total() < 10_000
    assert naive.constant(oscillation_basis, result.indices) <= result.max_constant


@pytest.mark.parametrize("complex_values", [False, True])
def test_the_estimate_is_a_close_lower_bound(rng, complex_values):
    rows = gaussian(rng, (10, 10), complex_values)
    estimator = IncrementalEstimator(10, rows.dtype)
    for count, row in enumerate(rows, 1):
        exact = 1 / np.linalg.svd(rows[:count], compute_uv=False)[-1]
        assert exact / 3 <= estimator.append(row) <= exact * (1 + 1e-12)


def test_weights_are_not_assumed_to_suit_the_basis(rng):
    basis = orthonormal(rng, 1000, 5)
    with pytest.warns(UserWarning, match="not orthonormal under the weights"):
        result = select(basis, "qdeimr", weights=np.full(1000, 100.0))
    assert result.constant == pytest.approx(naive.constant(basis, result.indices))


def test_a_constant_that_equals_the_threshold_meets_it():
    assert select(np.full((1000, 1), 1000**-0.5), "qdeimr").constant == pytest.approx(1000**0.5)
