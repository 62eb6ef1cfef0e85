import sys
from pathlib import Path

import matplotlib
import numpy as np
import pytest

from qdeim_cli.plots import figures as plots

NAME = "$x^$[bold].npy"


@pytest.fixture
def figures(qdeim, rng, monkeypatch):
    """The figures that commands save."""
    snapshots = rng.standard_normal((120, 9))
    snapshots[:, 0] = 0
    np.save(NAME, snapshots)
    np.savetxt("mesh.txt", rng.random((60, 3)) * [1, 0, 1])
    np.savetxt("line.txt", rng.random(120))
    qdeim("pod", NAME, "-r", 4, "-o", f"U{NAME}")
    qdeim("select", f"U{NAME}", "-o", "S.txt")
    saved = []
    save = plots.save

    def keep_and_save(figure, path, image_format):
        saved.append(figure)
        save(figure, path, image_format)

    monkeypatch.setattr(plots, "save", keep_and_save)
    return saved


@pytest.mark.parametrize(
    "arguments",
    [
        "pod {} -r 4 -o V.npy",
        "select U{}",
        "select U{} --grid 10x12",
        "select U{} --coordinates mesh.txt",
        "select U{} --coordinates line.txt",
        "project U{0} S.txt {0}",
        "bound U{0} S.txt {0}",
        "compare U{0} {0} --ranks 1:4",
        "compare U{}",
    ],
)
def test_plots_are_labelled_and_names_stay_text(qdeim, figures, arguments):
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        qdeim(*arguments.format(NAME).split(), "--plot", "figure.svg")
    assert NAME in Path("figure.svg").read_text()
    assert figures[0].axes[0].get_xlabel()
    assert figures[0].axes[0].get_ylabel()


def test_points_sit_where_the_grid_puts_them(qdeim, figures):
    qdeim("select", f"U{NAME}", "--grid", "10x12", "--plot", "figure.png")
    down, across = np.unravel_index(np.loadtxt("S.txt", int), (10, 12))
    axes = figures[0].axes[0]
    np.testing.assert_array_equal(axes.collections[-1].get_offsets(), np.column_stack([across, down]))
    np.testing.assert_allclose(axes.collections[0].get_array().ravel(), np.linalg.norm(np.load(f"U{NAME}"), axis=1))
    assert Path("figure.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("direction", [1, -1])
def test_maps_are_north_up_and_show_the_true_error(qdeim, figures, rng, direction):
    import xarray

    axes = {"lat": ("lat", np.linspace(-40, 40, 5)[::direction], {"units": "degrees_north"})}
    axes["lon"] = ("lon", np.arange(7) * 10.0, {"units": "degrees_east"})
    field = xarray.DataArray(rng.standard_normal((9, 5, 7)), axes, ("time", "lat", "lon"), "t", {"units": "$K^$"})
    field[:, 1, 2] = np.nan
    field.to_netcdf("t.nc", engine="h5netcdf")
    qdeim("pod", "t.nc", "--center", "-r", 3, "-o", "model.nc", "--plot", "modes.png")
    qdeim("select", "model.nc", "-o", "points.txt")
    qdeim("project", "model.nc", "points.txt", "t.nc", "-o", "maps.nc", "--plot", "error.png")
    assert figures[0].axes[0].get_ylim()[0] > 0.1
    squares = (xarray.load_dataset("maps.nc", engine="h5netcdf").t - field) ** 2
    course, chart = figures[1].axes[:2]
    np.testing.assert_allclose(course.lines[0].get_ydata(), squares.mean(["lat", "lon"]) ** 0.5)
    expected = squares.mean("time").sortby("lat") ** 0.5
    np.testing.assert_allclose(chart.collections[0].get_array().filled(np.nan), expected, atol=1e-12)
    assert not chart.yaxis_inverted()
    assert [text.get_text() for text in chart.texts] == ["1", "2", "3"]


def test_without_matplotlib_the_remedy_comes_before_any_work(qdeim, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert "pip install matplotlib" in qdeim.refuses("pod", "missing.npy", "-o", "U.npy", "--plot", "a.pdf")


@pytest.mark.parametrize("methods", ["minerror", "qdeim,minerror"])
@pytest.mark.parametrize(("snapshots", "key"), [(["X.npy"], "relative_error"), ([], "expected_error")])
def test_compare_draws_the_error_against_the_number_of_sensors(qdeim, figures, rng, methods, snapshots, key):
    np.save("X.npy", rng.standard_normal((60, 12)))
    qdeim("pod", "X.npy", "-r", 8, "-o", "model.nc")
    report = qdeim.json("compare", "model.nc", *snapshots, "-m", methods, "--ranks", "2,5", "--plot", "count.png")
    axes = figures[-1].axes[-1]
    (drawn,) = (line for line in axes.lines if line.get_label() == "minerror")
    expected = [[line["points"], line[key]] for line in report["results"] if line["method"] == "minerror"]
    assert (axes.get_xlabel(), drawn.get_xydata().tolist()) == ("number of sensors", expected)
