import csv
import io
import os
import re
import subprocess
import sys
from contextlib import suppress
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from scipy import sparse

import qdeim_cli
from qdeim_cli.cli.main import COMMANDS
from qdeim_cli.selection.methods import METHODS
from tests import naive
from tests.bases import gaussian, orthonormal, with_spectrum
from tests.formats.test_writing import CONTAINERS, load


@pytest.fixture
def files(qdeim, rng):
    np.save("X.npy", with_spectrum(rng, (300, 20), 0.6 ** np.arange(20)))
    qdeim("pod", "X.npy", "-r", 6, "-o", "U.npy")
    qdeim("select", "U.npy", "-o", "S.txt")
    return np.load("X.npy"), np.load("U.npy"), np.loadtxt("S.txt", int)


@pytest.mark.parametrize("command", COMMANDS)
def test_help_has_an_example(qdeim, command):
    assert f"Example:\n    qdeim {command} " in qdeim(command, "-h").out
    assert command in qdeim("--help").out
    assert qdeim(command, "--version").out == qdeim("--version").out
    assert qdeim("--version").out.startswith(f"qdeim {qdeim_cli.__version__}\n")


@pytest.mark.parametrize("command", COMMANDS)
def test_help_leads_with_the_main_options_and_lists_each_once(qdeim, command):
    declared = import_module(f"qdeim_cli.cli.{command}").COMMAND
    text = qdeim(command, "-h").out
    sections = [re.findall(r"^  (?:-\w, )?(--[\w-]+)", part, re.MULTILINE) for part in text.split("\n\n")]
    sections = [flags for flags in sections if flags]
    assert sorted(sections[0]) == sorted(declared.main_flags)
    assert max(map(len, sections)) <= 12
    own = [parameter.option.flags[-1] for parameter in declared.function.job.parameters if parameter.option.flags]
    listed = [flag for flags in sections for flag in flags]
    assert sorted(listed) == sorted([*own, "--json", "--quiet", "--mpi", "--version", "--help"])


@pytest.mark.parametrize(("typed", "offered"), [("qdeim sel", "select"), ("qdeim pod --ene", "--energy")])
def test_the_shell_completes_commands_and_flags(typed, offered):
    asked = {"_QDEIM_COMPLETE": "complete_bash", "COMP_WORDS": typed, "COMP_CWORD": str(typed.count(" "))}
    assert subprocess.check_output(["qdeim"], env=os.environ | asked, text=True).split() == [offered]


def test_help_has_a_heading_for_each_group(qdeim):
    headings = re.findall(r"^(\w[\w ]+):$", qdeim("compare", "--help").out, re.MULTILINE)
    groups = ["Which rows may be selected", "Sensors", "Tuning the methods", "Reading snapshots", "Running"]
    assert headings == ["Arguments", "Main options", "More options", *groups]


def test_compare_and_project_print_the_same_percentage(qdeim, files):
    qdeim("pod", "X.npy", "-r", 6, "--center", "-o", "model.nc")
    qdeim("select", "model.nc", "-o", "points.txt")
    error = qdeim.json("project", "model.nc", "points.txt", "X.npy")["anomaly_error"]
    percentage = f" {100 * error:.3g}% "
    assert percentage in qdeim("project", "model.nc", "points.txt", "X.npy").err
    assert percentage in qdeim("compare", "model.nc", "X.npy", "-m", "qdeim").out


def test_help_lists_every_method(qdeim):
    assert ", ".join(METHODS) in " ".join(qdeim("select", "--help").out.split())


def test_json_keys(qdeim, files):
    errors = "relative_error best_relative_error"
    for arguments, keys in [
        ("pod X.npy", "rows snapshots masked_rows rank singular_values energy passes"),
        ("select U.npy -m qdeimr", "method rows rank indices constant inverse_norm passes rows_visited seed"),
        ("project U.npy S.txt X.npy", errors),
        ("bound U.npy S.txt X.npy", f"constant inverse_norm log10_bounds {errors}"),
        ("compare U.npy X.npy", "results"),
    ]:
        report = qdeim.json(*arguments.split())
        assert (report["schema"], report["command"]) == (1, arguments.split()[0])
        assert all(report[key] is not None for key in ["version", "seconds", *keys.split()])


def test_a_real_pipeline(files):
    pipeline = "qdeim pod - -r 6 < X.npy | qdeim select - | qdeim project U.npy - <(cat X.npy) -o -"
    finished = subprocess.run(["bash", "-o", "pipefail", "-c", pipeline], capture_output=True, check=True)
    snapshots, basis, rows = files
    np.testing.assert_allclose(
        np.load(io.BytesIO(finished.stdout)), basis @ np.linalg.solve(basis[rows], snapshots[rows]), atol=1e-14
    )


# Shows the bar at once, and lingers after each sweep, so that Rich draws every one.
SLOW_WITH_BAR = """
import time
from qdeim_cli.cli import main, progress
from qdeim_cli.engine.sweep import Engine
progress._DELAY = 0
progress._FRAMES_PER_SECOND = 100
fold = Engine.fold
def slow_fold(*arguments):
    result = fold(*arguments)
    time.sleep(0.1)
    return result
Engine.fold = slow_fold
main.run()
"""
HIDE_CURSOR = "\x1b[?25l"
SHOW_CURSOR = "\x1b[?25h"


def on_terminal(*arguments):
    """Run the command under a pseudo-terminal, and return its exit code and all that it sent there."""
    screen, terminal = os.openpty()
    command = [sys.executable, "-c", SLOW_WITH_BAR, *arguments]
    environment = os.environ | {"TERM": "xterm", "COLUMNS": "80"}
    process = subprocess.Popen(command, stdout=terminal, stderr=terminal, env=environment)
    os.close(terminal)
    shown = b""
    with suppress(OSError):  # Linux's way to say that the other end has closed
        while piece := os.read(screen, 1 << 16):
            shown += piece
    os.close(screen)
    return process.wait(), shown.decode()


def test_on_a_terminal_a_basis_needs_a_file(files):
    code, shown = on_terminal("pod", "X.npy")
    assert code == 2
    assert "cannot go to a terminal" in shown


def test_long_work_gets_a_bar_unless_it_is_quiet(files):
    assert "Surveying" in on_terminal("select", "U.npy")[1]
    assert "Surveying" not in on_terminal("select", "U.npy", "-q")[1]


def test_many_sweeps_share_one_bar_which_ends_before_the_summary(files):
    code, shown = on_terminal("pod", "X.npy", "-r", "3", "-m", "randomized", "-o", "V.npy")
    assert code == 0
    assert shown.count(HIDE_CURSOR) == shown.count(SHOW_CURSOR) == 1
    bars, summary = shown.split(SHOW_CURSOR)
    assert " (2)" in bars
    assert "Modes" in bars
    assert "pod: 3 modes" in summary


def test_a_warning_above_the_bar_stays_one_line_of_plain_text(files):
    name = "[bold]" + "long" * 30 + ".npy"
    np.save(name, files[0])
    _, shown = on_terminal("select", name, "-r", "4")
    bars, _ = shown.split(SHOW_CURSOR)
    assert f"qdeim: warning: {name}: " in bars


def test_start_up_imports_nothing_heavy(files):
    finished = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "qdeim_cli", "select", "U.npy"], capture_output=True, text=True
    )
    imported = {line.split("|")[-1].strip() for line in finished.stderr.splitlines()}
    assert "numpy" in imported
    assert not imported & {"scipy", "h5py", "zarr", "rich", "matplotlib", "mpi4py", "pydantic", "typer"}


def test_stdout_carries_the_indices_alone(qdeim, files):
    finished = qdeim("select", "U.npy", "-q")
    assert finished.out == Path("S.txt").read_text() == "".join(f"{row}\n" for row in naive.qdeim(files[1]))
    assert finished.err == qdeim("select", "U.npy", "-o", "T.txt").out == ""


def test_one_based_switches_every_index(qdeim, files):
    rows = files[2]
    Path("keep.txt").write_text(f"{rows[0] + 1}\n")
    report = qdeim.json("select", "U.npy", "--one-based", "--keep", "keep.txt", "-o", "T.npy")
    assert report["indices"] == np.load("T.npy").tolist() == (rows + 1).tolist()
    assert qdeim.json("bound", "U.npy", "T.npy", "--one-based")["constant"] == pytest.approx(report["constant"])


@pytest.mark.parametrize(
    ("indices", "cause"),
    [
        ("0 1 2 3 4 300", "add --one-based"),
        ("0 1 2 3 4 -1", "out of range"),
        ("0 1 2 3 4 4", "4 is repeated"),
        ("0 1 2 3 4 5.5", "not a whole number"),
        ("0 1 2", "--rank 3"),
    ],
)
def test_bad_indices(qdeim, files, indices, cause):
    Path("S.txt").write_text(indices)
    assert cause in qdeim.refuses("project", "U.npy", "S.txt", "X.npy", "-o", "out.npy")


def test_bad_inputs(qdeim, files):
    np.save("T.npy", files[0].T)
    for arguments, cause in [
        ("pod nothing.h5:f", "nothing.h5:f: no such file"),
        ("pod no*.npy", "no file matches"),
        ("pod .", "give a pattern"),
        ("pod X.npy:f", "no numeric array named 'f'"),
        ("pod X.npy --snapshot-axis 2", "does not suit"),
        ("pod X.npy --memory 1K", "needs --memory 32KiB"),
        ("select U.npy -r 7", "has 6 columns"),
        ("select T.npy", "transposing"),
        ("project U.npy S.txt T.npy", "--snapshot-axis 0"),
        ("project U.npy S.txt --values X.npy", "6 indices"),
        ("project U.npy S.txt X.npy --mean S.txt", "300 rows"),
    ]:
        assert cause in qdeim.refuses(*arguments.split(), "-o", "out.npy")


@pytest.mark.parametrize(
    "arguments",
    [
        "pod",
        "pod X.npy --energy 99",
        "pod X.npy -r 0",
        "pod X.npy -m randomized",
        "pod X.npy --memory lots",
        "pod X.npy --threads 0",
        "pod X.npy --json -o -",
        "select U.npy -m best",
        "select U.npy --window 9",
        "select U.npy --plot a.bmp",
        "project U.npy S.txt",
        "project - - X.npy",
        "bound U.npy",
        "bound --rows 3 --rank 4",
        "compare U.npy --ranks 5:1",
        "reduce U.npy -o rom.npz",
        "cur X.npy -r 2 -o out.npy",
    ],
)
def test_wrong_usage(qdeim, files, arguments):
    assert "rror" in qdeim.refuses(*arguments.split(), code=2, stdin=Path("U.npy").read_bytes())


def test_a_missed_limit_reports_and_writes_nothing(qdeim, files):
    assert "exceeds" in qdeim.refuses(
        "select", "U.npy", "--max-constant", 2, "-o", "T.txt", "--interpolation", "M.h5", code=3
    )
    assert qdeim.run("select", "U.npy", "--max-constant", 2).out == ""
    for arguments in (["select", "U.npy"], ["bound", "U.npy", "S.txt"]):
        finished = qdeim.run(*arguments, "--max-constant", 2, "--json")
        assert finished.code == 3
        assert '"constant"' in finished.out
        qdeim(*arguments, "--max-constant", 1000)


def test_warnings(qdeim, rng):
    np.save("X.npy", rng.standard_normal((13, 20)))
    assert "--snapshot-axis 0" in qdeim("pod", "X.npy", "-o", "U.npy").err
    assert np.load("U.npy").shape == (13, 13)
    assert "warning" not in qdeim("pod", "X.npy", "--snapshot-axis", 1, "-o", "U.npy").err
    assert "not orthonormal" in qdeim("select", "X.npy", "-r", 4).err
    np.save("U.npy", np.load("U.npy").astype("f4"))
    assert "warning" not in qdeim("select", "U.npy", "-r", 4).err


def test_compare_agrees_with_project_under_all_options(qdeim, files, rng):
    np.save("w.npy", rng.uniform(0.5, 2, 300))
    np.savetxt("out.txt", np.arange(100), "%d")
    np.savetxt("in.txt", [250], "%d")
    qdeim("pod", "X.npy", "-r", 6, "--weights", "w.npy", "--save-mean", "mean.h5", "-o", "U.npy")
    choosing = ["-k", 8, "--exclude", "out.txt", "--keep", "in.txt", "--weights", "w.npy"]
    arguments = ["--methods", "deim,sopt,maxvol", "--ranks", "2:3,6", "--mean", "mean.h5", "-o", "table.csv", *choosing]
    results = qdeim.json("compare", "U.npy", "X.npy", *arguments)["results"]
    table = list(csv.DictReader(Path("table.csv").read_text().splitlines()))
    assert len(results) == len(table) == 9
    for result, row in zip(results, table, strict=True):
        rank = ["-r", result["rank"]]
        qdeim("select", "U.npy", *rank, "-m", result["method"], *choosing, "-o", "S.txt")
        for command in ("project", "bound"):
            alone = qdeim.json(command, "U.npy", "S.txt", "X.npy", *rank, "--mean", "mean.h5", "--weights", "w.npy")
            for key in ("constant", "relative_error", "best_relative_error"):
                assert float(row[key]) == result[key] == pytest.approx(alone[key], rel=1e-9)


@pytest.mark.parametrize("suffix", CONTAINERS)
def test_reduce_matches_dense_products(qdeim, rng, suffix):
    state = orthonormal(rng, 200, 5, True)
    modes = orthonormal(rng, 200, 4)
    dense = gaussian(rng, (200, 200))
    scattered = sparse.random_array((200, 200), density=0.03, random_state=rng)
    np.savez("in.npz", V=state, U=modes, D=dense, b=dense[0])
    scipy.io.mmwrite("A.mtx", scattered)
    rows = qdeim.json("select", "in.npz:U", "-k", 6, "-o", "S.txt")["indices"]
    operators = ["--operator", "A=A.mtx", "--operator", "E=in.npz:D", "--input", "B=in.npz:b"]
    rom = f"rom.{suffix}"
    qdeim("reduce", "in.npz:V", *operators, "--basis", "in.npz:U", "--indices", "S.txt", "-o", rom, "--memory", "64K")
    left = state.conj().T
    expected = {
        "A": left @ (scattered @ state),
        "E": left @ dense @ state,
        "B": left @ dense[:1].T,
        "lift": left @ modes @ np.linalg.pinv(modes[rows]),
        "sampled_basis": state[rows],
    }
    for name, values in expected.items():
        np.testing.assert_allclose(load(rom, name), values, atol=1e-13)
    assert load(rom, "indices").ravel().tolist() == rows
    qdeim("reduce", "in.npz:V", "--input", "B=in.npz:b", "-o", rom)
    assert [array["name"] for array in qdeim.json("info", rom)["arrays"]] == ["B"]


@pytest.mark.parametrize("method", ["qdeim", "deim", "qdeimr", "minnorm"])
@pytest.mark.parametrize("shape", [(400, 30), (30, 400)])
def test_cur(qdeim, rng, shape, method):
    matrix = with_spectrum(rng, shape, 0.5 ** np.arange(30), complex_values=True)
    np.save("A.npy", matrix)
    report = qdeim.json("cur", "A.npy", "-r", 8, "-m", method, "-o", "cur.npz", "--memory", "256K")
    parts = np.load("cur.npz")
    left, right = parts["C"], parts["R"]
    np.testing.assert_array_equal(left, matrix[:, parts["columns"]])
    np.testing.assert_array_equal(right, matrix[parts["rows"]])
    np.testing.assert_allclose(parts["U"], np.linalg.pinv(left) @ matrix @ np.linalg.pinv(right), rtol=1e-7)
    error = matrix - left @ parts["U"] @ right
    assert report["error"] == pytest.approx(np.linalg.norm(error, 2))
    assert report["relative_error"] == pytest.approx(np.linalg.norm(error) / np.linalg.norm(matrix))
    assert 0.5**8 <= report["error"] <= report["bound"]
    if method in ("qdeim", "deim"):
        vectors, _, adjoint = np.linalg.svd(matrix)
        assert report["rows"] == getattr(naive, method)(vectors[:, :8])
        assert report["columns"] == getattr(naive, method)(adjoint[:8].T)


def test_cur_warns_when_rounding_breaks_its_bound(qdeim, rng):
    np.save("A.npy", with_spectrum(rng, (300, 20), np.logspace(0, -15, 20)))
    assert "exceeds its bound" in qdeim("cur", "A.npy", "-r", 16, "-o", "cur.npz").err
    assert "warning" not in qdeim("cur", "A.npy", "-r", 8, "-o", "cur.npz").err


def test_the_public_api_is_what_it_lists(files):
    assert all(hasattr(qdeim_cli, name) for name in qdeim_cli.__all__)
    result = qdeim_cli.select("U.npy")
    assert callable(qdeim_cli.select)
    assert isinstance(result, qdeim_cli.SelectResult)
    with pytest.raises(AttributeError):
        result.constant = 1
    assert qdeim_cli.pod(Path("X.npy"), 6, output="V.npy").basis is None
    np.testing.assert_array_equal(qdeim_cli.pod("X.npy", 6).basis, np.load("V.npy"))
