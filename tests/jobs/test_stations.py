"""Records of stations: their positions in the model, tables of values, and their names in plots."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from qdeim_cli import pod, project, select
from qdeim_cli.formats.tables import time_writer
from qdeim_cli.plots import figures

NAMES = ["007", "Oslo, Blindern", 'The "Rock"', "$a_$", "Tromsø", "12"]
PLACES = pd.DataFrame({"lat": [10.0, 60, 36, 36.01, 70, -20], "lon": [5.0, 11, -5, -5, 19, 30]}, NAMES)
_RNG = np.random.default_rng(3)
RECORD = pd.DataFrame(_RNG.standard_normal((40, 6)), pd.date_range("2024-01-01", periods=40, name="date"), NAMES)


@pytest.fixture(autouse=True)
def files(qdeim):
    RECORD.to_csv("record.csv")
    PLACES[::-1].to_csv("places.csv", index_label="name")


def read_table(path="table.csv", **options):
    """Read a table with Python's own parser of numbers, which rounds correctly."""
    return pd.read_csv(path, index_col=0, dtype=object, **options).astype(float)


def read_back(path, **options):
    """Return the matrix that qdeim reads from a file."""
    result = pod(path, **options)
    return result.basis @ result.coefficients


def rebuild(snapshots, table="table.csv", reading=None, **options):
    reading = reading or {}
    model = pod(snapshots, 2, **reading)
    return project(model, select(model).indices, snapshots, table=table, **reading, **options).approximation


def assert_placed(qdeim, model):
    points = qdeim.json("select", model)["locations"]
    assert len(points) == len(NAMES)
    for point in points:
        assert [point["lat"], point["lon"]] == PLACES.loc[point["label"]].tolist()


def test_coordinates_are_matched_by_label_and_reach_weights_and_distances(qdeim):
    qdeim(
        "pod", "record.csv", "--coordinates", "places.csv", "--weights", "area", "--save-weights", "w.npy", "-o", "m.nc"
    )
    assert_placed(qdeim, "m.nc")
    np.testing.assert_allclose(np.load("w.npy"), np.cos(np.deg2rad(PLACES.lat)))
    indices = qdeim.json("select", "m.nc", "-m", "minerror", "-k", 5, "--min-distance", 50)["indices"]
    assert len({2, 3} & set(indices)) == 1


@pytest.mark.parametrize("first, second", [(True, False), (False, True), (True, True)])
def test_coordinates_survive_or_join_an_update(qdeim, first, second):
    flag = ["--coordinates", "places.csv"]
    RECORD[:20].to_csv("early.csv")
    RECORD.iloc[20:, ::-1].to_csv("late.csv")
    qdeim("pod", "early.csv", *(flag if first else []), "-o", "m.nc")
    finished = qdeim("pod", "late.csv", "--update", "m.nc", *(flag if second else []), "-o", "m.nc")
    assert "warning" not in finished.err
    assert_placed(qdeim, "m.nc")
    np.testing.assert_allclose(xr.load_dataset("m.nc").singular_values, np.linalg.svd(RECORD)[1])


@pytest.mark.parametrize("shape, sites", [((6,), range(6)), ((12,), [*range(6)] * 2), ((6, 2), np.repeat(range(6), 2))])
def test_a_bare_array_takes_coordinates_by_order(qdeim, rng, shape, sites):
    snapshots = rng.standard_normal((*shape, 20))
    nodes = rng.random((6, 2))
    np.save("x.npy", snapshots)
    np.save("nodes.npy", nodes)
    qdeim("pod", "x.npy", "--coordinates", "nodes.npy", "-o", "m.nc")
    qdeim("pod", "x.npy", "--update", "m.nc", "-o", "m.nc")
    for point in qdeim.json("select", "m.nc", "--table", "s.csv")["locations"]:
        assert [point["x"], point["y"]] == nodes[sites[point["index"]]].tolist()
    qdeim("project", "m.nc", "s.csv", "x.npy", "--table", "table.csv")
    np.testing.assert_allclose(read_table().T, snapshots.reshape(-1, 20))


def test_listed_positions_define_a_region(qdeim):
    qdeim("pod", "record.csv", "--coordinates", "places.csv", "--where", "lat=30:65", "-o", "m.nc")
    assert sorted(qdeim.json("select", "m.nc", "--table", "s.csv")["indices"]) == [1, 2, 3]
    RECORD.iloc[:, ::-1].to_csv("reversed.csv")
    qdeim("project", "m.nc", "s.csv", "reversed.csv", "--table", "table.csv")
    table = read_table().dropna(axis=1)
    assert list(table.columns) == NAMES[1:4]
    np.testing.assert_array_equal(table, RECORD[NAMES[1:4]])


def test_listed_positions_define_a_region_of_a_bare_array(qdeim, rng):
    np.save("x.npy", rng.random((8, 20)))
    np.save("nodes.npy", [[0.0, 0], [1, 0], [2, 1], [3, 1]])
    qdeim("pod", "x.npy", "--coordinates", "nodes.npy", "--where", "x=1:2", "-o", "m.nc")
    assert sorted(qdeim.json("select", "m.nc", "--table", "s.csv")["indices"]) == [1, 2, 5, 6]
    assert qdeim.json("project", "m.nc", "s.csv", "x.npy")["masked_rows"] == 4


def test_a_list_that_lacks_a_station_is_refused(qdeim):
    PLACES.drop("Tromsø").to_csv("places.csv", index_label="name")
    assert "Tromsø" in qdeim.refuses("pod", "record.csv", "--coordinates", "places.csv", "-o", "m.nc")


@pytest.mark.parametrize("name, separator", [("table.csv", ","), ("table.tsv", "\t")])
def test_a_table_is_read_back(qdeim, name, separator):
    qdeim("pod", "record.csv", "--rank", 3, "--coordinates", "places.csv", "-o", "m.nc")
    qdeim("select", "m.nc", "--table", "s.csv")
    qdeim("project", "m.nc", "s.csv", "--values", "record.csv", "--table", name)
    qdeim("project", "m.nc", "s.csv", "--values", name, "-o", "x.npy", "--table", "again.csv")
    table = read_table(name, sep=separator)
    assert list(table.columns) == NAMES
    assert list(table.index) == list(RECORD.index.strftime("%Y-%m-%d"))
    np.testing.assert_array_equal(table.T, np.load("x.npy"))
    np.testing.assert_array_equal(table, read_table("again.csv"))
    np.testing.assert_allclose(read_back(name), table.T, atol=1e-13)


@pytest.mark.filterwarnings("ignore:.*--snapshot-axis 0 may be meant")
@pytest.mark.parametrize("shape", [(7, 400), (400, 7), (30, 30)])
@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("dtype", ["double", "single"])
def test_a_table_is_whole_across_block_edges(monkeypatch, rng, shape, order, dtype):
    monkeypatch.setattr(time_writer, "_VALUES_READ", 100)
    monkeypatch.setattr(time_writer, "_VALUES_SPELT", 16)
    snapshots = rng.standard_normal(shape)
    snapshots[3] = np.nan
    np.save("x.npy", np.asarray(snapshots, order=order))
    rebuilt = rebuild("x.npy", dtype=dtype)
    table = read_table()
    assert list(table.columns) == [str(row) for row in range(shape[0])]
    np.testing.assert_array_equal(table.to_numpy(rebuilt.dtype).T, rebuilt)
    read = read_back("table.csv", snapshot_axis=0)
    np.testing.assert_allclose(read, np.nan_to_num(rebuilt), atol=1e-5)


def test_variables_and_grids_head_their_columns(rng):
    variables = {
        "u": (("time", "lat", "lon"), rng.random((40, 2, 2))),
        "v": (("time", "station"), rng.random((40, 2))),
    }
    coordinates = {"time": RECORD.index.values, "lat": [-1.5, 2], "lon": [0.0, 10], "station": ["A", "B"]}
    rebuilt = rebuild(xr.Dataset(variables, coordinates), reading={"variables": ["u", "v"]})
    grid = ["u:lat=-1.5:lon=0", "u:lat=-1.5:lon=10", "u:lat=2:lon=0", "u:lat=2:lon=10"]
    assert list(read_table().columns) == [*grid, "v:A", "v:B"]
    np.testing.assert_allclose(read_back("table.csv"), rebuilt, atol=1e-13)


@pytest.mark.parametrize(
    "units, calendar, heading, times",
    [
        ("hours since 2000-01-01", "standard", "time", ["2000-01-01T00:00:00", "2000-01-01T00:30:00"]),
        ("seconds since 2000-01-01", "standard", "time", ["2000-01-01T00:00:00.000000", "2000-01-01T00:00:00.500000"]),
        ("days since 2000-02-30", "360_day", "time (days since 2000-02-30)", ["0.0", "0.5"]),
        ("s", "", "time (s)", ["0.0", "0.5"]),
    ],
)
def test_times_are_spelt_in_full(rng, units, calendar, heading, times):
    time = ("time", [0, 0.5, 1], {"units": units, "calendar": calendar})
    rebuilt = rebuild(xr.Dataset({"u": (("time", "site"), rng.random((3, 4)))}, {"time": time}))
    assert pd.read_csv("table.csv", dtype=str)[heading].tolist()[:2] == times
    np.testing.assert_allclose(read_back("table.csv", snapshot_axis=0), rebuilt, atol=1e-13)


def test_a_filled_table_keeps_every_given_value(qdeim, rng):
    holed = RECORD.mask(rng.random(RECORD.shape) < 0.1)
    holed.to_csv("holed.csv")
    for name in ("table.csv", "whole.npy"):
        qdeim("pod", "holed.csv", "--gaps", "fill", "--coordinates", "places.csv", "--filled", name, "-o", "m.nc")
    table = read_table()
    assert list(table.columns) == NAMES
    assert (pd.to_datetime(table.index) == RECORD.index).all()
    assert table.notna().all().all()
    np.testing.assert_array_equal(table.where(holed.notna().to_numpy()), holed)
    np.testing.assert_array_equal(table.T, np.load("whole.npy"))


def test_what_a_table_cannot_be(qdeim):
    np.save("x.npy", np.eye(2) * 1j)
    np.save("s.npy", [0, 1])
    assert "real values" in qdeim.refuses("project", "x.npy", "s.npy", "x.npy", "--table", "t.csv")
    assert ".csv or .tsv" in qdeim.refuses("project", "x.npy", "s.npy", "x.npy", "--table", "t.nc", code=2)


@pytest.mark.parametrize("coordinates", [None, "places.csv"])
def test_a_plot_names_the_stations(monkeypatch, coordinates):
    drawn = []
    save = figures.save

    def keep(figure, *arguments):
        drawn.append(figure.axes[0])
        save(figure, *arguments)

    monkeypatch.setattr(figures, "save", keep)
    result = select(pod("record.csv", 5, coordinates=coordinates), plot="map.png")
    (axes,) = drawn
    if coordinates is None:
        assert [label.get_text() for label in axes.get_xticklabels()] == NAMES
    else:
        named = {text.get_text(): list(text.xy) for text in axes.texts if hasattr(text, "xy")}
        assert named == {NAMES[row]: PLACES.iloc[row][["lon", "lat"]].tolist() for row in result.indices}


def test_a_year_of_four_digits_gains_no_century(qdeim):
    Path("run.csv").write_text("date,a,b\n0001-01-01,1,2\n0001-01-02,4,3\n0002-01-01,5,9\n")
    qdeim("pod", "run.csv", "-o", "model.nc")
    days = xr.load_dataset("model.nc", decode_times=False)["coefficients"]
    first = np.datetime64("0001-01-01").astype(int)
    assert days[days.dims[1]].values.tolist() == [first, first + 1, first + 365]
