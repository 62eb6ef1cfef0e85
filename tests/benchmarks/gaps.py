"""`pod --gaps fill` beside DINEOF, and `validated_error` beside the true error, on the user's own files."""

import time
from itertools import product
from statistics import geometric_mean
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.ndimage import gaussian_filter

import qdeim_cli
from qdeim_cli.fields.snapshots import Reading, read_field
from qdeim_cli.jobs.session import session

from .timing import Table

HIDDEN = 0.4
CLOUD_CELLS = (2.5, 6)  # the standard deviations of the filter that shapes the clouds
OUTAGE_STEPS = (6, 21)
DINEOF_MODES = 30


class Complete(NamedTuple):
    values: np.ndarray  # n x N, with NaN in masked rows alone
    variable: object
    coordinates: dict


def read_complete(address):
    with session() as run:
        field = read_field(run.files, address, Reading(gaps="drop"))
        variable = field.layout.variables[0]
        coordinates = {
            item.name: (item.dimensions, item.all().reshape(item.entry.shape), {"standard_name": item.kind})
            for item in variable.spatial
        }
        return Complete(field.matrix.read_rows(slice(0, field.layout.rows)), variable, coordinates)


def hide(record, size):
    """Return an n x N mask: clouds of this size on a grid, and else outages of this many snapshots."""
    rows, count = record.values.shape
    rng = np.random.default_rng(0)
    shape = record.variable.shape
    if len(shape) == 1:
        return np.repeat(rng.random((rows, count // size + 1)) < HIDDEN, size, axis=1)[:, :count]
    cover = gaussian_filter(rng.standard_normal((*shape, count)), [size] * len(shape) + [0], mode="wrap")
    return (cover > np.quantile(cover, 1 - HIDDEN)).reshape(rows, count)


def as_array(record, values):
    """Give the values their sites again."""
    variable = record.variable
    maps = values.T.reshape(-1, *variable.shape)
    return xr.DataArray(maps, record.coordinates, ("time", *variable.dimensions), "value")


def dineof_errors(truth, hidden):
    """List DINEOF's error at each rank (Beckers and Rixen 2003): the gaps are refilled from a truncated SVD."""
    means = np.nanmean(np.where(hidden, np.nan, truth), axis=1, keepdims=True)
    anomalies = truth - means
    if len(truth) < truth.shape[1]:  # the Gram matrix is that of the shorter side
        anomalies, hidden = anomalies.T, hidden.T
    filled = np.where(hidden, 0, anomalies)
    tolerance = 1e-3 * anomalies[~hidden].std()
    errors = []
    for rank in range(1, min(DINEOF_MODES + 1, filled.shape[1])):
        for _ in range(300):
            leading = np.linalg.eigh(filled.T @ filled).eigenvectors[:, -rank:]
            before = filled[hidden]
            filled[hidden] = after = (filled @ leading @ leading.T)[hidden]
            if rms(after - before) < tolerance:
                break
        errors.append(rms((filled - anomalies)[hidden]))
    return errors


def rms(values):
    return float(np.sqrt(np.mean(values**2)))


def gaps(folder, repeats, records=()):
    """Each of the `records` is the address of a field or a table of stations, without gaps of its own."""
    header = "record", "shape", "gap size", "qdeim", "DINEOF at its best rank", "ratio", "fill_rmse", "errors over std"
    table = Table(f"Error on the {HIDDEN:.0%} of values that were hidden", *header, "seconds", "DINEOF's seconds")
    ratios = []
    for address in records:
        record = read_complete(address)
        present = ~np.isnan(record.values[:, 0])
        for size in OUTAGE_STEPS if len(record.variable.shape) == 1 else CLOUD_CELLS:
            hidden = hide(record, size) & present[:, None]
            start = time.perf_counter()
            gappy = as_array(record, np.where(hidden, np.nan, record.values))
            result = qdeim_cli.pod(gappy, 5, center=True, gaps="fill", filled=folder.path / "filled.nc")
            middle = time.perf_counter()
            theirs = min(dineof_errors(record.values[present], hidden[present]))
            seconds = middle - start, time.perf_counter() - middle

            written = xr.load_dataset(folder.path / "filled.nc")
            filled, deviations = (written[name].values.reshape(len(gappy), -1).T for name in ("value", "value_std"))
            errors = (filled - record.values)[hidden]
            ratios.append(rms(errors) / theirs)
            figures = rms(errors), theirs, ratios[-1], result.fill_rmse, rms(errors / deviations[hidden])
            table.row(address, "{:,} x {:,}".format(*hidden.shape), size, *figures, *seconds)
    if ratios:
        print(f"\nGeometric mean of the ratios: {geometric_mean(ratios):.2f}")


def validation(folder, repeats, records=()):
    """Hold out a third of each record, in three blocks or at its end, and rebuild it from `minerror`'s sensors."""
    header = "record", "held out", "modes", "sensors", "true rmse", "over validated_rmse"
    table = Table("Errors on new snapshots", *header, "true error over validated", "over expected", "errors over std")
    factors = {}
    for address, split, rank in product(records, ("blocks", "end"), (None, 30)):
        record = read_complete(address)
        count = record.values.shape[1]
        held = np.arange(count) * 9 // count % 3 == 1 if split == "blocks" else np.arange(count) >= 2 * count // 3
        if rank and rank >= min(len(record.values), (~held).sum()):
            continue
        model = qdeim_cli.pod(record.values[:, ~held], rank, center=True)
        truth = record.values[:, held]
        for sensors in (size for size in (5, 15) if size < model.rank):
            chosen = qdeim_cli.select(model, "minerror", points=sensors)
            rebuilt = qdeim_cli.project(model, chosen, truth)
            is_uncertain = rebuilt.std > 0
            scores = rms((rebuilt.approximation - truth)[is_uncertain] / rebuilt.std[is_uncertain])
            ratios = {
                "rmse": rebuilt.rmse / chosen.validated_rmse,
                "validated": rebuilt.anomaly_error / chosen.validated_error,
                "expected": rebuilt.anomaly_error / chosen.expected_error,
            }
            for name, ratio in ratios.items():
                factors.setdefault((rank or "all", name), []).append(max(ratio, 1 / ratio))
            table.row(address, split, rank or "all", sensors, rebuilt.rmse, *ratios.values(), scores)
    for (rank, name), values in factors.items():
        print(f"\nWith {rank} modes, {name} is typically off by a factor of {geometric_mean(values):.2f}")
