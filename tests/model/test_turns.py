"""Runs that write one model take turns."""

import os
import threading
from concurrent.futures import ThreadPoolExecutor
from unittest.mock import patch

import numpy as np
import pytest
import xarray

import qdeim_cli
from qdeim_cli.formats.output.locks import has_died, this_owner
from qdeim_cli.model.fitting import FittedModel

VALUES = np.random.default_rng(0).standard_normal((40, 12))


def overlap(first, second):
    """Start the second run once the first has read its model, and give it a second to overtake."""
    original = FittedModel.write
    started = []

    def write(*arguments):
        if threading.current_thread() is threading.main_thread():
            started.append(pool.submit(second))
            overtaken = threading.Event()
            started[0].add_done_callback(lambda _: overtaken.set())
            overtaken.wait(1)
        return original(*arguments)

    with ThreadPoolExecutor(1) as pool, patch.object(FittedModel, "write", write):
        first()
        started[0].result()


def test_two_updates_both_count(qdeim):
    model = qdeim_cli.pod(VALUES[:, :4], output="m.nc")
    os.symlink("m.nc", "link.nc")
    overlap(
        lambda: qdeim_cli.pod(VALUES[:, 4:8], update=model, output="m.nc"),
        lambda: qdeim_cli.pod(VALUES[:, 8:], update="link.nc", output="link.nc"),
    )
    np.testing.assert_allclose(xarray.load_dataset("m.nc").singular_values, np.linalg.svd(VALUES)[1])
    assert sorted(os.listdir()) == ["link.nc", "m.nc"]


def test_an_update_does_not_undo_a_new_model(qdeim):
    qdeim_cli.pod(VALUES[:, :4], output="m.nc")
    overlap(
        lambda: qdeim_cli.pod(VALUES[:, 4:8], update="m.nc", output="m.nc"),
        lambda: qdeim_cli.pod(VALUES, output="m.nc"),
    )
    assert xarray.load_dataset("m.nc").snapshots == 12


def test_a_failed_update_ends_its_turn(qdeim):
    qdeim_cli.pod(VALUES[:, :4], output="m.nc")
    with pytest.raises(qdeim_cli.QdeimError, match="another grid"):
        qdeim_cli.pod(VALUES[1:], update="m.nc", output="m.nc")
    assert os.listdir() == ["m.nc"]


def test_a_process_of_another_user_is_alive():
    with patch("os.kill", side_effect=PermissionError):
        assert not has_died(this_owner())
