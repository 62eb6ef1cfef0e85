"""Every labelled input is matched by label, whatever form it comes in."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from qdeim_cli import QdeimError, QdeimWarning, pod, project, select
from qdeim_cli.fields.matching import are_close
from qdeim_cli.fields.nodes import with_coordinates
from qdeim_cli.jobs.session import session
from qdeim_cli.model.stored import open_model

NAMES = list("ABCDE")
PADDED = ["0004", "0003", "0002", "0001", "0000"]
NUMBERS = ["105", "104", "103", "102", "101"]
LEVELS = 10 + np.random.default_rng(0).standard_normal((20, 5))
SENSORS = [0, 2, 4]
WEIGHTS = pd.Series([5.0, 1.0, 4.0, 2.0, 3.0], list("EADBC"))
PLACES = pd.DataFrame({"name": list("EDCBA"), "lat": [50, 51, 52, 53, 54], "lon": [20, 0.3, 0.2, 0.1, 0]})


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def stations(names=NAMES):
    pd.DataFrame(LEVELS, pd.date_range("2024-01-01", periods=20, name="date"), names).to_csv("stations.csv")
    return "stations.csv"


def two_variables():
    fields = {"u": (("time", "station"), LEVELS), "v": (("time", "station"), LEVELS[::-1] ** 2)}
    return xr.Dataset(fields, {"station": NAMES})


def given(source):
    """Write text to a file, and pass anything else through."""
    if not isinstance(source, str):
        return source
    Path("given.csv").write_text(source)
    return "given.csv"


def read_back(values, names=NAMES):
    return project(pod(stations(names), 3), SENSORS, values=given(values)).approximation[SENSORS]


@pytest.mark.parametrize(
    "values",
    [
        "E,A,C\n3.5,1.5,2.5\n",
        "E;B;A;C\n3,5;9,5;1,5;2,5\n",
        "# E A C\n3.5 1.5 2.5\n",
        ",E,A,C\n0,3.5,1.5,2.5\n",
        "E,3.5\nA,1.5\nC,2.5\n",
        "E 3.5\nA 1.5\nC 2.5\n",
        ",0\nE,3.5\nA,1.5\nC,2.5\n",
        "station,lat,lon,level\nE,1,2,3.5\nA,3,4,1.5\nC,5,6,2.5\n",
        "index,level\n4,3.5\n0,1.5\n2,2.5\n",
        "date,station,level\n2024-01-01,E,3.5\n2024-01-01,A,1.5\n2024-01-01,C,2.5\n",
        '"E","A","C"\n"1",3.5,1.5,2.5\n',
        xr.Dataset({"level": ("buoy", [3.5, 1.5, 2.5]), "name": ("buoy", list("EAC"))}),
        {"E": 3.5, "A": 1.5, "C": 2.5},
        {4: [3.5], 0: [1.5], 2: [2.5]},
        pd.Series({"E": 3.5, "A": 1.5, "C": 2.5}),
        pd.Series({4: 3.5, 0: 1.5, 2: 2.5}),
        pd.Series([1.5, 2.5, 3.5]),
        pd.DataFrame({"station": list("EAC"), "level": [3.5, 1.5, 2.5]}),
        pd.DataFrame({"time": pd.to_datetime(["2024-01-01"]), "E": 3.5, "A": 1.5, "C": 2.5}),
        xr.DataArray([3.5, 1.5, 2.5], {"buoy": list("EAC")}),
    ],
)
def test_readings_of_one_time(values):
    np.testing.assert_allclose(read_back(values), [[1.5], [2.5], [3.5]])


@pytest.mark.parametrize(("names", "header"), [(NAMES, "E,A,C"), (PADDED, "0000,0004,0002")])
def test_a_square_table_is_not_transposed(names, header):
    found = read_back(f"{header}\n3,1,2\n6,4,5\n9,7,8\n", names)
    np.testing.assert_allclose(found, [[1, 4, 7], [2, 5, 8], [3, 6, 9]])


def test_a_long_data_frame():
    frame = pd.DataFrame({"time": [1, 0, 0, 1, 0, 1], "station": list("EACAEC"), "level": [6, 1, 2, 4, 3, 5]})
    np.testing.assert_allclose(read_back(frame), [[1, 4], [2, 5], [3, 6]])
    with pytest.raises(QdeimError, match="repeats a time of the site 'E'"):
        read_back(pd.concat([frame, frame[:1]]))


def test_times_out_of_order_do_not_hide_the_labels():
    with pytest.warns(QdeimWarning, match="'time'"):
        found = read_back("time,E,A,C\n2,3,1,2\n1,6,4,5\n5,9,7,8\n")
    np.testing.assert_allclose(found, [[1, 4, 7], [2, 5, 8], [3, 6, 9]])


def test_a_header_of_plain_numbers_is_taken_with_a_warning():
    with pytest.warns(QdeimWarning, match="taken for labels"):
        np.testing.assert_allclose(read_back("101,105,103\n3,1,2\n6,4,5\n", NUMBERS), [[1, 4], [2, 5], [3, 6]])


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        ("A,C,F\n1,2,3\n", "sensor 'E'"),
        ("A,C,E,A\n1,2,3,4\n", "several .* 'A'"),
        ({"P": 1, "Q": 2, "R": 3}, "sensor 'A'"),
        (pd.Series([1, 2, 3, 4], list("ACEC")), "several .* 'C'"),
    ],
)
def test_readings_that_lack_or_repeat_a_sensor(values, cause):
    with pytest.raises(QdeimError, match=cause):
        read_back(values)


def test_readings_of_several_variables():
    data = two_variables()
    found = project(pod(data, 3, variables=["u", "v"]), [6, 1, 3], values=data.isel(station=[3, 0, 1]))
    np.testing.assert_allclose(found.approximation[[6, 1, 3]], [data.v[:, 1], data.u[:, 1], data.u[:, 3]])


@pytest.mark.parametrize(
    "weights",
    [
        WEIGHTS,
        WEIGHTS.to_dict(),
        WEIGHTS.to_frame().T,
        WEIGHTS.to_csv(),
        WEIGHTS.to_csv(header=False),
        WEIGHTS.to_frame().T.to_csv(index=False),
        WEIGHTS.rename_axis("name").reset_index(name="w"),
        WEIGHTS.rename_axis("name").reset_index(name="weight").assign(other=7).to_csv(index=False),
        WEIGHTS.rename_axis("place").to_xarray(),
        pd.DataFrame(np.diag(WEIGHTS), WEIGHTS.index, WEIGHTS.index),
    ],
)
def test_weights(weights):
    expected = np.linalg.svd(LEVELS * np.sqrt([1, 2, 3, 4, 5]), compute_uv=False)
    np.testing.assert_allclose(pod(stations(), weights=given(weights)).singular_values, expected)


def test_weights_with_missing_extra_repeated_and_foreign_labels():
    expected = pod(stations(), weights=WEIGHTS).singular_values
    with pytest.warns(QdeimWarning, match="left out 'F'"):
        np.testing.assert_allclose(pod(stations(), weights={"F": 9, **WEIGHTS}).singular_values, expected)
    with pytest.raises(QdeimError, match="nothing for the site 'A'"):
        pod(stations(), weights=WEIGHTS.rename({"A": "F"}))
    with pytest.raises(QdeimError, match=r"several .* 'E'"):
        pod(stations(), weights=pd.concat([WEIGHTS, WEIGHTS[:1]]))
    with pytest.warns(QdeimWarning, match="by position"):
        pod(stations(), weights=WEIGHTS.set_axis(list("PQRST")))


@pytest.mark.parametrize(
    "costs",
    ["station,cost\n101,5\n105,1\n102,4\n104,2\n103,3\n", pd.Series([5, 1, 4, 2, 3], [101, 105, 102, 104, 103])],
)
def test_costs_under_numbers(costs):
    numbered = xr.DataArray(LEVELS, {"station": list(map(int, NUMBERS))}, ("time", "station"))
    for snapshots in (stations(NUMBERS), numbered):
        assert select(pod(snapshots), "minerror", points=2, keep=[1, 4], costs=given(costs)).cost == 2 + 5


def test_noise_by_station():
    model = pod(stations(), center=True)
    expected = select(model, "minerror", points=2, noise=np.arange(1.0, 6)).expected_error
    for noise in (WEIGHTS, WEIGHTS.to_dict(), ["A=1", "B=2", "D=4", "E=5", "3"]):
        assert select(model, "minerror", points=2, noise=noise).expected_error == pytest.approx(expected)


@pytest.mark.parametrize(
    ("names", "keep"),
    [
        (PADDED, "0003\n0001\n"),
        (PADDED, "station\n3\n1\n"),
        (PADDED, ["0003", "0001"]),
        (NUMBERS, "104\n102\n"),
        (NAMES, np.array(["B", "D"])),
        (NAMES, pd.Series(["B", "D"])),
        (NAMES, pd.DataFrame({"station_id": ["B", "D"]})),
        (NAMES, WEIGHTS % 2 == 0),
        (NAMES, "name,chosen\nE,0\nD,1\nA,0\nB,1\nC,0\n"),
    ],
)
def test_sets_of_rows(names, keep):
    assert select(pod(stations(names), 2), keep=given(keep)).indices.tolist() == [1, 3]


def test_numbers_that_are_both_indices_and_labels_stay_indices():
    with pytest.warns(QdeimWarning, match="not labels"):
        assert select(pod(stations(list("43210")), 2), keep=given("3\n")).indices[0] == 3


def located(snapshots, coordinates, **options):
    pod(snapshots, 2, output="model.nc", **options)
    with session() as run:
        layout = with_coordinates(run.files, given(coordinates), open_model(run.files, "model.nc", None).layout)
        return [
            {axis.kind: variable.at(axis, np.arange(variable.size)).tolist() for axis in variable.spatial}
            for variable in layout.variables
        ]


@pytest.mark.parametrize(
    "places",
    [
        PLACES,
        PLACES.set_index("name"),
        PLACES.to_dict("list"),
        PLACES.set_index("name").to_xarray(),
        PLACES.set_index("name").to_xarray().set_coords(["lat", "lon"]),
        PLACES.to_csv(),
        PLACES.assign(elevation=3).rename(columns={"lon": "Lng", "lat": "Latitude (deg)"}).to_csv(index=False),
        PLACES[::-1][["lon", "lat"]].to_csv(index=False),
    ],
)
def test_coordinates_of_stations(places):
    expected = {"latitude": [54, 53, 52, 51, 50], "longitude": [0, 0.1, 0.2, 0.3, 20]}
    assert located(stations(), places) == [expected]
    assert located(two_variables(), places, variables=["u", "v"]) == [expected, expected]


def test_distances_between_stations_are_in_km():
    model = pod(stations(), center=True)
    PLACES.set_index("name").to_xarray().to_netcdf("places.nc")
    assert 4 in select(model, "minerror", points=2, coordinates="places.nc", min_distance=1000, plot="map.png").indices
    with pytest.raises(QdeimError, match="site 'E'"):
        select(model, "minerror", points=2, coordinates=PLACES[1:], min_distance=1000)


@pytest.mark.parametrize(
    ("dimensions", "x"), [(("point", "component"), [0, 0, 1, 1, 4, 4]), (("component", "point"), [0, 1, 4, 0, 1, 4])]
)
def test_components_share_their_position(rng, dimensions, x):
    flow = xr.DataArray(rng.random((9, 3, 2)), dims=("time", "point", "component"), name="U")
    assert located(flow.transpose("time", *dimensions), np.array([[0.0], [1], [4]])) == [{"x": x}]


@pytest.mark.parametrize("header", ["", "id,x,y,z\n"])
def test_node_numbers_are_no_coordinate(header):
    table = header + "".join(f"{10 * node + 10},{node}.5,1.5,2.5\n" for node in range(4))
    assert located(LEVELS[:4, :3], table) == [{"x": [0.5, 1.5, 2.5, 3.5], "y": [1.5] * 4, "z": [2.5] * 4}]
    with pytest.raises(QdeimError, match="4 columns"):
        located(LEVELS[:5, :3], LEVELS[:5, :4])


def test_a_position_far_from_every_site_is_warned_of(rng):
    grid = xr.DataArray(rng.random((9, 6, 6)), {"lat": np.arange(6.0), "lon": np.arange(6.0)}, ("time", "lat", "lon"))
    model = pod(grid, 2)
    assert select(model, keep=given("lat,lon\n1.4,2.4\n")).indices[0] == 8
    with pytest.warns(QdeimWarning, match=r"1,111\.9 km away"):
        select(model, keep=given("lat,lon\n15,2\n"))


def test_a_missing_coordinate_is_not_close_to_a_number():
    assert are_close(np.array([np.nan, 1, 2]), np.array([np.nan, 1, 2]), "x")
    assert not are_close(np.array([np.nan, 1, 2]), np.array([1, np.nan, 2]), "x")


def test_positions_are_not_taken_for_indices():
    with pytest.raises(QdeimError, match="no such coordinates"):
        select(pod(stations(), 2), keep=given("lat,lon\n3,4\n"))


def test_snapshots_whose_labels_are_spelt_otherwise():
    model = pod(stations(PADDED), 3)
    expected = project(model, SENSORS, "stations.csv").relative_error
    shuffled = pd.DataFrame(LEVELS.T, [4, 3, 2, 1, 0]).iloc[[1, 0, 4, 2, 3]]
    assert project(model, SENSORS, shuffled).relative_error == pytest.approx(expected)
    with pytest.raises(QdeimError, match="site '0003'"):
        project(model, SENSORS, shuffled.rename({3: 7}))
