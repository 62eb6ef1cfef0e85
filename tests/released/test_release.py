"""Programs written against a release still give its results, and the files that it wrote still open whole."""

import contextlib
import itertools
import json
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path
from subprocess import PIPE

import numpy as np
import pytest

from .contents import arrays_in, columns_in, is_table, metadata_in
from .record import HERE, PICTURES, programs, run_all, run_command

RECORDED = json.loads((HERE / "results.json").read_text())
STORED = sorted(path.name for path in (HERE / "stored").iterdir())
MATRIX_FILES = [name for name in STORED if not name.endswith(".nc") and not is_table(HERE / "stored" / name)]
OUTPUT_FLAGS = {"-o", "--table", "--interpolation", "--coefficients"}
MEASUREMENTS = {"seconds", "passes", "version"}  # these keys must stay, but their values describe the run

pytestmark = pytest.mark.xdist_group("release")


@pytest.fixture(scope="module")
def rerun(tmp_path_factory):
    with contextlib.chdir(tmp_path_factory.mktemp("release")):
        return Path.cwd(), run_all()


def is_deviation(name):
    """Tell whether these are standard deviations, which a new model corrects by cross-validation.

    A model that a release stored cannot be validated, and so gives the recorded ones.
    """
    return name == "std" or name.endswith("_std")


def assert_same_places(new, old, where):
    np.testing.assert_array_equal(np.isnan(np.array(new, float)), np.isnan(np.array(old, float)), where, strict=True)


def assert_holds(new, old, where="result"):
    """Check that all that was there is there still. New keys are no break."""
    if isinstance(old, dict):
        for key, value in old.items():
            assert key in new, f"{where} has lost {key!r}"
            if key in MEASUREMENTS:
                assert type(new[key]) is type(value), f"{where}[{key!r}]"
            elif key == "qdeim_variables":  # JSON in an attribute, which may gain keys too
                assert_holds(json.loads(new[key]), json.loads(value), f"{where}[{key!r}]")
            elif is_deviation(key) and isinstance(value, list):
                assert_same_places(new[key], value, where)
            elif is_deviation(key) and isinstance(value, dict) and "values" in value:
                assert_same_places(new[key]["values"], value["values"], where)
                assert_holds(new[key], value | {"values": new[key]["values"]}, f"{where}[{key!r}]")
            else:
                assert_holds(new[key], value, f"{where}[{key!r}]")
    elif isinstance(old, list):
        assert len(new) == len(old), where
        for place, item in enumerate(old):
            assert_holds(new[place], item, f"{where}[{place}]")
    elif isinstance(old, float):
        assert new == pytest.approx(old, rel=1e-9, abs=1e-12, nan_ok=True), where
    else:
        assert (type(new), new) == (type(old), old), where


def assert_same_file(new, old, from_new_model=False):
    """Check that a file still has the old one's arrays, types, dimensions and attributes. It may have more."""
    if is_table(old):
        new_columns, old_columns = columns_in(new), columns_in(old)
        assert [heading for heading in new_columns if heading in old_columns] == list(old_columns)
        assert_holds(new_columns, old_columns, old.name)
        return
    assert_holds(metadata_in(new), metadata_in(old), old.name)
    arrays = arrays_in(new)
    for name, array in arrays_in(old).items():
        if from_new_model and is_deviation(name):
            assert_same_places(arrays[name], array, name)
        elif array.dtype.kind in "fc":
            np.testing.assert_allclose(arrays[name], array, rtol=1e-9, atol=1e-12, strict=True, err_msg=name)
        else:
            np.testing.assert_array_equal(arrays[name], array, strict=True, err_msg=name)


def split_files(command):
    """Return the stored files that a command reads, and those that it writes."""
    read, written = [], []
    for before, word in itertools.pairwise(command.split()):
        if word in STORED and before in OUTPUT_FLAGS:
            written.append(word)
        elif word in STORED:
            read.append(word)
    return read, written


def reads_a_model(command):
    return any(name.endswith(".nc") for name in split_files(command)[0])


@pytest.mark.parametrize("program", [*programs("commands.txt"), *programs("calls.txt")])
def test_a_program_gives_its_result(rerun, program):
    folder, results = rerun
    assert_holds(results[program], RECORDED[program])
    for name, suffix in re.findall(r"(\w+(\.png|\.pdf|\.svg))", program):
        assert (folder / name).read_bytes().startswith(PICTURES[suffix])
    assert not list(folder.glob("never.*"))


@pytest.mark.parametrize("name", STORED)
def test_a_file_is_written_as_it_was(rerun, name):
    assert_same_file(rerun[0] / name, HERE / "stored" / name, from_new_model=True)


@pytest.mark.parametrize("name", MATRIX_FILES)
def test_a_stored_file_opens_whole(qdeim, name):
    """Projected onto the identity, an array comes back as it was read."""
    for key, stored in arrays_in(HERE / "stored" / name).items():
        matrix = stored.reshape(-1, stored.shape[-1] if stored.ndim > 1 else 1)
        np.save("identity.npy", np.eye(len(matrix)))
        qdeim("reduce", "identity.npy", "--input", f"B={HERE / 'stored' / name}:{key}".rstrip(":"), "-o", "back.npz")
        np.testing.assert_array_equal(np.load("back.npz")["B"], np.nan_to_num(matrix))


@pytest.mark.parametrize("command", list(filter(reads_a_model, programs("commands.txt"))))
def test_a_stored_model_gives_its_results(qdeim, command):
    """The models and tables here are those that the release wrote, and not today's."""
    read, written = split_files(command)
    shutil.copytree(HERE / "inputs", ".", dirs_exist_ok=True)
    for name in read:
        shutil.copy(HERE / "stored" / name, ".")
    assert_holds(run_command(command), RECORDED[command])
    for name in written:
        assert_same_file(Path(name), HERE / "stored" / name)


def test_stored_maps_open_as_snapshots(qdeim):
    maps = arrays_in(HERE / "stored/maps.nc")["sst"]
    report = qdeim.json("pod", f"{HERE / 'stored/maps.nc'}:sst", "-r", 4)
    sigma = np.linalg.svdvals(np.nan_to_num(maps).reshape(len(maps), -1))
    np.testing.assert_allclose(report["singular_values"][:4], sigma[:4], rtol=1e-9)


@pytest.mark.parametrize(("number", "code"), [(signal.SIGHUP, 129), (signal.SIGINT, 130), (signal.SIGTERM, 143)])
def test_a_signal_has_its_exit_code(number, code):
    command = [sys.executable, "-m", "qdeim_cli", "pod", "-", "--json"]
    with subprocess.Popen(command, stdin=PIPE, preexec_fn=lambda: signal.signal(number, signal.SIG_DFL)) as process:
        process.stdin.write(b"1.0 2.0\n" * 100_000)  # more than a pipe holds, so the command is reading by now
        process.stdin.flush()
        process.send_signal(number)
        process.communicate(timeout=60)
    assert process.returncode == code
