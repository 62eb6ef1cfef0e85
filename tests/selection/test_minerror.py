"""`minerror` and the noise-aware estimate, against their dense definitions."""

from functools import partial
from itertools import combinations

import numpy as np
import pytest
import xarray as xr

from qdeim_cli import QdeimError, compare, pod, project, select
from qdeim_cli.approximation.estimate import posterior
from qdeim_cli.search import placement
from qdeim_cli.search.arrangement import Arrangement, Requirements
from qdeim_cli.search.candidates import Sensors
from qdeim_cli.selection.minerror import PosteriorCovariance
from tests import naive
from tests.bases import gaussian, with_spectrum
from tests.fields.samples import columns, regular, stations


@pytest.fixture
def no_restarts(monkeypatch):
    monkeypatch.setattr(placement, "_RESTARTS", 0)


class Dense:
    """A centred, weighted model of n x N snapshots, in which NaN rows are masked."""

    def __init__(self, snapshots, weights=1.0, noise=0.0):
        self.mean = snapshots.mean(axis=1, keepdims=True)
        self.spread = np.nan_to_num(snapshots - self.mean) / np.sqrt(snapshots.shape[1])
        self.weights, self.noise = (np.broadcast_to(values, len(snapshots)) for values in (weights, noise))
        self.usable = np.flatnonzero(self.spread.any(axis=1)).tolist()

    def error(self, rows):
        left = naive.covariance_left(self.spread, np.ravel(rows).astype(int), self.noise)[0].diagonal().real
        return np.sqrt(self.weights @ left / (self.weights @ naive.squares(self.spread).sum(axis=1)))


@pytest.mark.filterwarnings("ignore:.*not orthonormal")
@pytest.mark.parametrize("unit", [1, 1e-200, 1e200])
@pytest.mark.parametrize("noise", [0, 0.1])
@pytest.mark.parametrize(("size", "complex_values"), [(40, False), (40, True), (70, True)])
def test_other_weights_than_the_models(rng, no_restarts, size, complex_values, noise, unit):
    snapshots = 3 + with_spectrum(rng, (size, 14), 9 * 0.7 ** np.arange(14), complex_values)
    model = pod(snapshots, center=True, weights=rng.uniform(0.2, 2, size))
    weights = 10 ** rng.uniform(-5, 0, size)
    dense = Dense(snapshots, weights, noise)
    rows = naive.minerror(dense.error, dense.usable, 4)
    expected = pytest.approx(dense.error(rows))

    given = {"noise": noise, "weights": unit * weights}
    selected = select(model, "minerror", points=4, **given)
    assert (selected.indices.tolist(), selected.expected_error) == (rows, expected)
    assert project(model, rows, snapshots, **given).expected_error == expected
    assert compare(model, methods="minerror", ranks=[4], **given).results[0].expected_error == expected


def test_weights_on_fewer_rows_than_modes(rng, no_restarts):
    snapshots = with_spectrum(rng, (40, 14), 9 * 0.7 ** np.arange(14), False)
    weights = (np.arange(40) < 8).astype(float)
    dense = Dense(snapshots, weights)
    model = pod(snapshots, center=True)
    selected = select(model, "minerror", points=3, weights=weights)
    assert selected.indices.tolist() == naive.minerror(dense.error, list(range(8)), 3)
    assert selected.expected_error == pytest.approx(dense.error(selected.indices))
    with pytest.raises(QdeimError, match="weights are zero"):
        select(model, "minerror", points=3, weights=0 * weights)


@pytest.mark.parametrize("noisy", [0, 1])
@pytest.mark.parametrize("complex_values", [False, True])
@pytest.mark.parametrize("count", [1, 5])
def test_the_rule_and_the_estimate(rng, no_restarts, unvalidated, count, complex_values, noisy):
    snapshots = 3 + with_spectrum(rng, (40, 14), 9 * 0.7 ** np.arange(14), complex_values)
    snapshots[7] = np.nan
    weights = rng.uniform(0.2, 2, 40)
    noise = noisy * rng.uniform(0, 0.2, 40)
    noise[::5] = 0
    dense = Dense(snapshots, weights, noise)
    model = pod(snapshots, center=True, weights=weights)
    result = select(model, "minerror", points=count, noise=noise)
    rows = naive.minerror(dense.error, dense.usable, count)
    assert result.indices.tolist() == rows
    assert (result.constant, result.expected_error) == (None, pytest.approx(dense.error(rows)))

    readings = gaussian(rng, (count, 3), complex_values)
    readings[0, 2] = np.nan
    with pytest.warns(match="missing"):
        rebuilt = project(model, rows, values=readings, noise=noise)
    for step, used in ((0, slice(None)), (2, slice(1, None))):
        left, gain = naive.covariance_left(dense.spread, rows[used], dense.noise)
        expected = dense.mean[:, 0] + gain @ (readings[used, step] - dense.mean[rows[used], 0])
        np.testing.assert_allclose(rebuilt.approximation[:, step], expected)
        np.testing.assert_allclose(rebuilt.std[:, step] ** 2, left.diagonal().real + 0 * expected.real, atol=1e-12)


@pytest.mark.parametrize("seed", range(6))
def test_it_is_close_to_the_best_of_all_subsets(seed):
    snapshots = with_spectrum(np.random.default_rng(seed), (12, 9), 0.7 ** np.arange(9))
    best = min(map(Dense(snapshots, noise=0.02).error, combinations(range(12), 3)))
    found = select(pod(snapshots, center=True), "minerror", points=3, noise=0.02).expected_error
    assert best * (1 - 1e-9) <= found <= 1.001 * best


@pytest.mark.parametrize("memory", ["1G", "400K"])
def test_a_spectrum_that_spans_fourteen_decades(rng, memory):
    sigma = np.logspace(0, -13.9, 28)
    snapshots = with_spectrum(rng, (3000, 28), sigma)
    model = pod(snapshots, 28)
    for count in (10, 24, 28, 35):
        result = select(model, "minerror", points=count, memory=memory)
        error = project(model, result, snapshots).relative_error
        assert error < 5 * np.linalg.norm(sigma[count:]) + 1e-14
        assert result.expected_error == pytest.approx(error, rel=1e-3, abs=1e-14)


def test_out_of_core_is_as_good_and_repeats(rng):
    snapshots = np.cos(np.linspace(0, 9, 20_000)[:, None] * rng.uniform(0, 3, 30) + rng.uniform(0, 6, 30))
    model = pod(snapshots, 12)
    whole, *parts = (
        select(model, "minerror", points=6, noise=0.05, memory=memory, threads=threads)
        for memory, threads in (("1G", 1), ("1M", 1), ("1M", 3))
    )
    assert parts[0].passes > 0
    assert parts[0].indices.tolist() == parts[1].indices.tolist()
    assert parts[0].expected_error < 1.05 * whole.expected_error


def kilometres(first, second):
    (north, east), (other_north, other_east) = np.deg2rad([first, second])
    cosine = np.sin(north) * np.sin(other_north) + np.cos(north) * np.cos(other_north) * np.cos(east - other_east)
    return 6371 * np.arccos(cosine.clip(-1, 1))


@pytest.mark.parametrize("memory", ["1G", "48K"])
@pytest.mark.parametrize("count", [5, None])
def test_all_constraints_hold_together(rng, count, memory):
    field = regular(rng)
    costs = field[0].copy(data=rng.uniform(1, 5, (7, 8)))[::-1]
    options = {"keep": [9], "exclude": np.arange(20, 30), "min_distance": 4000, "costs": costs, "budget": 11}
    result = select(pod(field, 8, center=True), "minerror", points=count, noise=0.1, memory=memory, **options)
    places = [(place["lat"], place["lon"]) for place in result.locations]
    if count:
        assert len(places) == count
    else:  # no further site fits both the budget and the spacing
        sites = [(lat, lon) for lat in field.lat.values for lon in field.lon.values]
        for row, (lat, lon) in enumerate(sites):
            is_free = row not in options["exclude"] and field.sel(lat=lat, lon=lon).notnull().all()
            if is_free and all(kilometres((lat, lon), place) >= 4000 for place in places):
                assert result.cost + float(costs.sel(lat=lat, lon=lon)) > 11
    assert min(kilometres(*pair) for pair in combinations(places, 2)) >= 4000
    assert result.cost == pytest.approx(sum(float(costs.sel(lat=lat, lon=lon)) for lat, lon in places))
    assert result.cost <= 11
    assert result.indices[0] == 9
    assert not set(result.indices) & set(range(19, 30))


def test_spacing_is_as_defined(rng, no_restarts):
    field = regular(rng)
    dense = Dense(columns(field), noise=0.1)
    places = [(lat, lon) for lat in field.lat.values for lon in field.lon.values]

    def apart(rows):
        return all(kilometres(places[one], places[other]) >= 6000 for one, other in combinations(rows, 2))

    result = select(pod(field, center=True), "minerror", points=4, noise=0.1, min_distance=6000)
    assert result.indices.tolist() == naive.minerror(dense.error, dense.usable, 4, apart)


def test_what_cannot_be_met_is_named_with_what_would_fit(rng):
    model = pod(xr.DataArray(gaussian(rng, (9, 21)), {"x": np.arange(21.0)}, ("time", "x")))
    for options, cause, most in (
        ({"min_distance": 5}, "--min-distance", 5),
        ({"costs": 1 + np.arange(21), "budget": 10}, "--budget", 4),
        ({"exclude": np.arange(3, 21)}, "excluded", 3),
    ):
        with pytest.raises(QdeimError, match=f"{cause}.*; {most} would fit"):
            select(model, "minerror", points=6, **options)
        assert len(select(model, "minerror", points=most, **options).indices) == most
    with pytest.raises(QdeimError, match="needs a model"):
        select(model.basis, "minerror")


def test_a_sensor_reads_its_whole_site(rng):
    scalar = stations(rng)
    vector = xr.concat(
        [stations(rng).copy(deep=False).values * xr.ones_like(scalar), 0 * scalar], "component"
    ).transpose(..., "component")
    model = pod(xr.Dataset({"T": scalar, "U": vector}), variables=["T", "U"], center=True)
    dense = Dense(np.vstack([columns(scalar), columns(vector)]), noise=np.repeat([0.3, 0.1], [9, 18]))
    result = select(model, "minerror", points=3, by_site=True, noise={"T": 0.3, "U": 0.1})
    sites = [(site, 9 + 2 * site, 10 + 2 * site) for site in range(9)]
    assert result.indices.tolist() == np.ravel(naive.minerror(dense.error, sites, 3)).tolist()


@pytest.mark.parametrize("orthonormal", [True, False])
@pytest.mark.parametrize("width", [1, 2, 3])
def test_gains_are_the_drops_in_the_error(rng, width, orthonormal):
    factor = np.eye(9) if orthonormal else gaussian(rng, (9, 9), True)
    deviations, noise = 0.6 ** np.arange(9), rng.uniform(0.05, 0.2, (7, width))
    sensors = Sensors(np.arange(7), gaussian(rng, (7, width, 9), True), noise, np.ones(7), np.zeros((7, 0)))

    def error(ids):
        seen = (sensors.values[ids] / noise[ids, :, None]).reshape(-1, 9)
        left = np.linalg.inv(np.diag(deviations**-2) + seen.conj().T @ seen)
        return (factor @ left @ factor.conj().T).trace().real

    covariance = PosteriorCovariance(deviations, sensors[:2], None if orthonormal else factor)
    others = np.arange(2, 7)
    added = [error([0, 1]) - error([0, 1, new]) for new in others]
    swapped = [[error([kept]) - error([kept, new]) for new in others] for kept in (1, 0)]
    moments = covariance.moments(sensors[others])
    removals = covariance.removals(np.arange(2))
    np.testing.assert_allclose(moments.gains(), [added])
    without = removals.growth(sensors[others])
    without += moments
    np.testing.assert_allclose(without.gains(), swapped)
    np.testing.assert_allclose(removals.losses, [error([kept]) - error([0, 1]) for kept in (1, 0)])


@pytest.mark.parametrize("decay", [0.9, 0.3])
@pytest.mark.parametrize("noise", [0, 1e-4])
@pytest.mark.parametrize(("width", "complex_values"), [(1, False), (1, True), (2, False), (3, True)])
def test_updated_gains_stay_those_computed_afresh(rng, width, complex_values, noise, decay):
    """Some candidates repeat others, or nearly so, which is where an update cancels."""
    values = gaussian(rng, (90, width, 24), complex_values)
    values[30:60] = values[:30]
    values[60:] = values[:30] + 1e-4 * values[60:]
    pool = Sensors(np.arange(90), values, np.full((90, width), noise), np.zeros(90), np.zeros((90, 0)))
    arrange = partial(
        Arrangement, Requirements(pool[:0], None, 0, np.inf), partial(PosteriorCovariance, decay ** np.arange(24)), pool
    )
    updated = arrange(pool[:0])
    for pick in range(18 // width):
        updated.add(pick)

    exchanges = 0
    for place in list(range(len(updated.chosen))) * 2:
        vacancy, fresh = updated.vacancy(place), arrange(updated.chosen)
        new = ~np.isin(pool.ids % 30, updated.chosen.ids % 30)
        np.testing.assert_allclose(vacancy.gains[new], fresh.vacancy(place).gains[new], rtol=1e-8)
        np.testing.assert_allclose(updated.gains()[new], fresh.gains()[new], rtol=1e-8)
        np.testing.assert_allclose(updated.gains(), fresh.gains(), atol=1e-3 * fresh.covariance.error)
        exchanges += updated.exchange(vacancy, int(np.argmax(vacancy.gains * new)))
    assert exchanges > 1


@pytest.mark.parametrize("exact", [0, 2, 99])
@pytest.mark.parametrize("count", [0, 3, 6, 11])
@pytest.mark.parametrize("complex_values", [False, True])
def test_the_posterior_of_few_or_many_readings(rng, complex_values, count, exact):
    """The second sensor repeats the first."""
    deviations, rows = 0.7 ** np.arange(6), gaussian(rng, (count, 6), complex_values)
    rows[1:2] = rows[:1]
    noise = rng.uniform(0.1, 0.3, count) * (np.arange(count) >= exact)
    readings = gaussian(rng, (count, 2), complex_values)
    prior = np.diag(deviations**2)
    gain = prior @ rows.conj().T @ np.linalg.pinv(rows @ prior @ rows.conj().T + np.diag(noise**2), 1e-12)
    known = posterior(rows, deviations, noise)
    np.testing.assert_allclose(known.fit(readings), gain @ readings, atol=1e-9)
    np.testing.assert_allclose(known.root @ known.root.conj().T, prior - gain @ rows @ prior, atol=1e-9)


def test_the_deviations_are_those_of_the_errors(rng):
    spread = with_spectrum(rng, (60, 25), 0.8 ** np.arange(25))
    model, truth = pod(spread @ gaussian(rng, (25, 4000)), center=True), spread @ gaussian(rng, (25, 2000))
    rows = select(model, "minerror", points=8, noise=0.03).indices
    result = project(model, rows, values=truth[rows] + 0.03 * gaussian(rng, (8, 2000)), noise=0.03)
    assert np.sqrt(np.mean(((result.approximation - truth) / result.std) ** 2)) == pytest.approx(1, abs=0.04)


def test_compare_counts_sensors_and_uses_all_modes(rng):
    field = regular(rng, 40)
    model = pod(field[:30], center=True)
    lines = compare(model, field[30:], methods="qdeim,minerror", ranks=[3, 6]).results
    for line in lines[1::2]:
        alone = project(model, select(model, "minerror", points=line.rank), field[30:])
        assert (line.points, line.constant, line.anomaly_error) == (line.rank, None, pytest.approx(alone.anomaly_error))
    assert lines[2].relative_error == pytest.approx(
        project(model, select(model, rank=6), field[30:], rank=6).relative_error
    )
