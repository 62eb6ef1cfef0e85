"""A signal ends the run cleanly, in whatever code its handler happens to run."""

import os
import select
import signal
import subprocess
import sys

import numpy as np
import pytest

# Runs the command, and calls the function that the first argument names when the model's draft is first written to.
SIGNALLING = """
import os, signal, sys, time
from qdeim_cli.formats.arrays.hdf5.writer import _GuardedStream
from qdeim_cli.model.fitting import FittedModel

def send():
    signal.raise_signal(signal.SIGTERM)

class Finalized:
    def __del__(self):
        send()

def swallow():
    try:
        send()
    except BaseException:
        pass

def swallow_and_go_on():
    swallow()
    time.sleep(60)

def convert():
    try:
        send()
    except BaseException:
        raise SystemError("a library's own error") from None

owner, action = map(eval, sys.argv[1:3])
del sys.argv[1:3]
original = owner.write
def write(*arguments):
    action()
    return original(*arguments)
owner.write = write
from qdeim_cli.cli.main import run
run()
"""


@pytest.mark.parametrize(
    ("owner", "action"),
    [
        ("_GuardedStream", "send"),
        ("FittedModel", "Finalized"),
        ("FittedModel", "swallow"),
        ("FittedModel", "swallow_and_go_on"),
        ("FittedModel", "convert"),
    ],
)
def test_a_signal_is_never_lost(qdeim, rng, owner, action):
    np.save("X.npy", rng.standard_normal((30, 4)))
    command = [sys.executable, "-c", SIGNALLING, owner, action, "pod", "X.npy", "-o", "model.nc"]
    finished = subprocess.run(command, capture_output=True, text=True, timeout=40)
    assert (finished.returncode, finished.stderr) == (143, "qdeim: error: terminated\n")
    assert os.listdir() == ["X.npy"]


@pytest.mark.parametrize("output", ["-", "/dev/stdout"])
def test_a_run_whose_reader_has_stalled_can_be_stopped(qdeim, rng, output):
    np.save("X.npy", rng.standard_normal((2100, 4)))  # a little more than a pipe holds
    command = [sys.executable, "-m", "qdeim_cli", "pod", "X.npy", "-o", output]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        select.select([process.stdout], [], [], 40)
        process.send_signal(signal.SIGTERM)
        assert process.wait(20) == 143
