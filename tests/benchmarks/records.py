"""Made-up records of daily maps, in the files that users bring them in. Each is kept in the folder once it is made."""

import math

import netCDF4
import numpy as np
import pandas as pd
from scipy.fft import idctn

BLOCK_VALUES = 1 << 24
MEAN = 280.0  # large beside the anomalies, as a temperature in kelvin is


def grid_of(cells):
    """Choose a grid of about this many cells that is about twice as wide as it is high."""
    height = max(2, round(math.sqrt(cells / 2)))
    return height, max(2, cells // height)


def map_blocks(cells, days, smoothness=1.5):
    """Yield blocks of days x height x width anomalies in single precision.

    Each is a sum of cosines whose random amplitudes fall as a power of the wave number, so the spectrum has no gap.
    """
    height, width = grid_of(cells)
    generator = np.random.default_rng(3)
    wave_numbers = np.hypot(np.arange(height)[:, None], 0.7 * np.arange(width))
    amplitudes = (1 + wave_numbers / 4) ** -smoothness
    amplitudes *= 5 * math.sqrt(amplitudes.size) / np.linalg.norm(amplitudes)
    step = max(1, BLOCK_VALUES // amplitudes.size)
    for start in range(0, days, step):
        weights = generator.standard_normal((min(step, days - start), height, width), np.float32)
        weights *= amplitudes.astype(np.float32)
        yield idctn(weights, axes=(1, 2), norm="ortho", overwrite_x=True, workers=-1)


def anomalies(cells, days, dtype, smoothness=1.5):
    """Make the cells x days matrix."""
    blocks = [block.reshape(len(block), -1).T for block in map_blocks(cells, days, smoothness)]
    matrix = np.empty((len(blocks[0]), days), dtype)
    return np.concatenate(blocks, axis=1, out=matrix)


def kept_file(folder, name, size, write):
    """Return the folder's file of this name. If it is new, `write` fills it with about `size` bytes."""
    path = folder.path / name
    if not path.exists():
        folder.require_space(size)
        draft = path.with_stem("draft")
        write(draft)
        draft.rename(path)
    return path


def matrix_file(folder, cells, days, dtype, smoothness=1.5):
    def write(path):
        np.save(path, anomalies(cells, days, dtype, smoothness))

    size = cells * days * np.dtype(dtype).itemsize
    return kept_file(folder, f"anomalies_{cells}x{days}_{dtype}_{smoothness}.npy", size, write)


def basis_file(folder, cells, modes, dtype):
    def write(path):
        basis = np.linalg.qr(anomalies(cells, modes, "float64"))[0]
        np.save(path, np.ascontiguousarray(basis, dtype))

    return kept_file(folder, f"basis_{cells}x{modes}_{dtype}.npy", 8 * cells * modes, write)


def netcdf_file(folder, cells, days, compressed=False):
    """Write the variable `air` with time first and a chunk for each day, as reanalyses come."""
    height, width = grid_of(cells)
    axes = {
        "time": ("days since 1950-01-01", np.arange(days)),
        "lat": ("degrees_north", np.linspace(75, -75, height)),
        "lon": ("degrees_east", np.linspace(0, 360, width, endpoint=False)),
    }

    def write(path):
        with netCDF4.Dataset(path, "w") as file:
            for name, (units, values) in axes.items():
                file.createDimension(name, len(values))
                axis = file.createVariable(name, float, (name,))
                axis.units = units
                axis[:] = values
            compression = "zlib" if compressed else None
            air = file.createVariable("air", "f4", tuple(axes), compression, complevel=1, chunksizes=(1, height, width))
            start = 0
            for block in map_blocks(cells, days):
                air[start : start + len(block)] = block + MEAN
                start += len(block)

    storage = "compressed" if compressed else "plain"
    return kept_file(folder, f"air_{cells}x{days}_{storage}.nc", 4 * cells * days, write)


def station_frame(stations, hours):
    """Make a line for each hour and a column for each station, rounded as instruments report."""
    values = anomalies(stations, hours, "float64").T.round(2)
    times = pd.date_range("2010-01-01", periods=hours, freq="h", name="time")
    return pd.DataFrame(values, times, pd.Index([f"s{number}" for number in range(values.shape[1])], name="station"))


def wide_table(folder, stations, hours):
    def write(path):
        station_frame(stations, hours).to_csv(path)

    return kept_file(folder, f"wide_{stations}x{hours}.csv", 7 * stations * hours, write)


def long_table(folder, stations, hours):
    def write(path):
        station_frame(stations, hours).stack().rename("level").to_csv(path)

    return kept_file(folder, f"long_{stations}x{hours}.csv", 32 * stations * hours, write)
