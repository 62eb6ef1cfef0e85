"""OpenFOAM's probes files, with the headers of its several versions."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from qdeim_cli import QdeimError

from .test_reading import read
from .test_tables import Read

pytestmark = [pytest.mark.usefixtures("qdeim"), pytest.mark.filterwarnings("error")]

POINTS = np.array([[0.5, 0, 1], [1.5, -2, 1], [2.5, 4e-3, 1], [3, 1, 1]])
LISTED = "".join(f"# Probe {number} ({x} {y} {z})\n" for number, (x, y, z) in enumerate(POINTS))
HEADERS = [
    LISTED + "#   Probe  0  1  2  3\n#    Time\n",
    LISTED + "# Time  0  1  2  3\n",
    LISTED.replace(")", ") at patch wall with a distance of 0.1 m to the original point (0 0 0)") + "# Time\n",
    "".join(f"#   {axis} {' '.join(map(str, values))}\n" for axis, values in zip("xyz", POINTS.T, strict=True)),
]


def lines_of(values):
    """Write times x probes x components, at the times 0.5, 1, and so on."""
    form = "{}" if values.shape[2] == 1 else "({})"
    lines = []
    for step, probes in enumerate(values, 1):
        fields = [form.format(" ".join(map(str, probe))) for probe in probes]
        lines.append(f"   {step / 2}   {'   '.join(fields)}\n")
    return "".join(lines)


@pytest.mark.parametrize("header", HEADERS)
@pytest.mark.parametrize("components", [1, 3, 6, 9])
def test_values_times_and_positions(rng, header, components):
    values = rng.standard_normal((3, 4, components))
    found = Read(header + lines_of(values))
    assert found.beside == {"time": [0.5, 1, 1.5], **dict(zip("xyz", POINTS.T.tolist(), strict=True))}
    np.testing.assert_array_equal(read("table"), values.reshape(3, -1).T)


def test_a_long_file_reaches_the_model(qdeim, rng):
    values = rng.standard_normal((2000, 4, 3))
    Path("U").write_text(HEADERS[0] + lines_of(values))
    np.testing.assert_array_equal(read("U", variables=["U"], memory="8M"), values.reshape(2000, -1).T)
    qdeim("pod", "U", "-r", 2, "-o", "model.nc")
    np.testing.assert_array_equal(xr.load_dataset("model.nc").x, POINTS[:, 0])


@pytest.mark.parametrize("unset", [-1e300, -1.79769e307, -1e37])
def test_a_probe_outside_the_mesh_is_missing(unset):
    found = Read(HEADERS[1] + f"1 2 {unset} 3 4\n")
    np.testing.assert_array_equal(found.values, [[2, np.nan, 3, 4]])


def test_a_probe_that_only_the_header_has():
    found = Read(HEADERS[0].replace("-2.0 1.0)", "-2.0 1.0)  # Not Found") + "1 2 3 4\n")
    assert found.beside["x"] == [0.5, 2.5, 3]


@pytest.mark.parametrize(
    ("lines", "message"),
    [("", "no line of values"), ("1 2 3\n", "do not fit the 4 probes"), ("1 2 3 4 5\n2 3 4", "line 7 has 3 values")],
)
def test_an_unfinished_file(lines, message):
    with pytest.raises(QdeimError, match=message):
        Read(HEADERS[1] + lines)
