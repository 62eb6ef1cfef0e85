from dataclasses import replace

import numpy as np
import pytest

from qdeim_cli.decomposition.forecast import forecast_spectrum
from qdeim_cli.decomposition.plan import Forecast, Task, plan_routes
from qdeim_cli.decomposition.truncation import Truncation
from tests.bases import with_spectrum

GIB = 1 << 30
WEATHER = Forecast(rank=10, reach=0.5, spread=4, slope=0.7)
SINGLE = Task(30_000, 4_000, np.dtype(float), WEATHER, 8 * GIB, tolerance=1e-5, allows_single=True)


def names(**changes):
    return [route.name for route in plan_routes(replace(SINGLE, **changes))]


def test_few_modes_of_two_long_sides_go_to_lanczos_with_ever_safer_routes_behind():
    assert names() == ["lanczos-single", "gram-single", "lanczos-double", "gram-double", "whole"]


@pytest.mark.parametrize(
    "change",
    [{"order": 510}, {"read_cost": 2000}, {"forecast": replace(WEATHER, rank=800)}, {"forecast": Forecast(None)}],
    ids=["a short side", "a slow disk", "many modes", "an unknown rank"],
)
def test_gram_comes_first_where_many_sweeps_would_cost_more(change):
    assert names(**change)[0] == "gram-single"
    assert names(**change, integer_path="avx2")[:2] == ["gram-16bit", "gram-single"]


def test_without_room_for_a_square_only_lanczos_is_left():
    assert names(memory=GIB // 8, forecast=Forecast(None)) == ["lanczos-single", "lanczos-double", "whole"]
    assert names(order=30_000)[:2] == ["lanczos-single", "lanczos-double"]


def test_double_precision_input_takes_no_single_precision_lanczos():
    assert "lanczos-single" not in names(tolerance=1e-10)
    assert not any("single" in name for name in names(allows_single=False))


def test_a_steep_spectrum_takes_no_gram_matrix():
    steep = Forecast(rank=40, reach=1e-9, slope=20)
    assert names(tolerance=1e-10, forecast=steep, integer_path="avx512") == ["lanczos-double", "whole"]


def test_a_sample_tells_the_rank_of_a_steep_spectrum_and_not_that_of_a_flat_one(rng):
    steep = with_spectrum(rng, (2000, 300), 0.5 ** np.arange(300))[:150]
    forecast = forecast_spectrum(steep, Truncation(rtol=2.0**-30.5))
    assert forecast.rank == pytest.approx(31, abs=1)
    assert np.log2(forecast.reach) == pytest.approx(-30, abs=1.5)
    assert forecast_spectrum(rng.standard_normal((150, 300)), Truncation(energy=0.9)).rank is None
    assert forecast_spectrum(np.empty((0, 300)), Truncation(7)) == Forecast(7)
