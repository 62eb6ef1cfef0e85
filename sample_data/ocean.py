"""A made-up ocean for docs/sensors.md.

python ocean.py ocean.nc                  writes 20 years of monthly surface temperatures
python ocean.py --clouds cloudy.nc        writes them as a satellite sees them, with 30% under clouds
python ocean.py readings.csv buoys.csv    writes what those buoys read in the year after; one dies halfway
"""

import csv
import sys

import numpy as np
from scipy.io import netcdf_file
from scipy.ndimage import gaussian_filter

LATITUDES = np.arange(-57.0, 60, 3)
LONGITUDES = np.arange(121.5, 290, 3)
MONTHS = 240
DAYS_PER_MONTH = 365.25 / 12
PATCHES = 45
CLOUD_COVER = 0.3


def find_land(north, east):
    """Tell which of these places lie in the Americas, Asia or Australia, roughly."""
    americas = east > 272 - 0.9 * north + 7 * np.sin(north / 9)
    asia = east < 95 + north
    australia = np.hypot(north + 26, (east - 133) / 1.5) < 13
    return americas | asia | australia


def make_temperatures():
    """Make the history and one more year: months x latitudes x longitudes, with NaN on land."""
    generator = np.random.default_rng(0)
    north, east = np.meshgrid(LATITUDES, LONGITUDES, indexing="ij")
    months = np.arange(MONTHS + 12)[:, None, None]

    climate = 28 - (north / 13) ** 2
    seasons = 3 * np.sin(np.deg2rad(1.6 * north)) * np.sin(2 * np.pi * (months - 4) / 12)
    equatorial_oscillation = 2 * np.sin(months / 8) * np.exp(-((north / 8) ** 2) - ((east - 240) / 40) ** 2)
    field = climate + seasons + equatorial_oscillation

    # Warm and cold patches, which linger for six months.
    for _ in range(PATCHES):
        latitude, longitude, width = generator.uniform([-55, 125, 8], [55, 285, 22])
        shocks = generator.standard_normal(len(months) + 5)
        strength = np.convolve(shocks, np.ones(6) / 3, "valid")[:, None, None]
        patch = np.exp(-((north - latitude) ** 2 + (east - longitude) ** 2 / 3) / width**2)
        field += strength * patch * width / 25

    field += 0.05 * generator.standard_normal(field.shape)
    return np.where(find_land(north, east), np.nan, field)


def hide_under_clouds(maps):
    """Put NaN in patches a few cells wide, which differ from month to month."""
    noise = np.random.default_rng(2).standard_normal(maps.shape)
    thickness = gaussian_filter(noise, (0, 2, 2), mode="wrap")
    return np.where(thickness > np.quantile(thickness, 1 - CLOUD_COVER), np.nan, maps)


def write_history(path, maps):
    """Write the first 20 years of the maps as NetCDF."""
    axes = {
        "time": (np.round(DAYS_PER_MONTH * np.arange(MONTHS) + 14), "days since 2001-01-01"),
        "lat": (LATITUDES, "degrees_north"),
        "lon": (LONGITUDES, "degrees_east"),
    }
    with netcdf_file(path, "w") as file:
        for name, (values, units) in axes.items():
            file.createDimension(name, len(values))
            axis = file.createVariable(name, "f8", (name,))
            axis[:] = values
            axis.units = units
        variable = file.createVariable("sst", "f4", tuple(axes))
        variable[:] = maps[:MONTHS]
        variable.units = "degC"
        variable.long_name = "sea surface temperature"


def write_readings(path, buoys):
    """Write a line for each month of the last year, with a noisy reading from each buoy in the table `buoys`."""
    with open(buoys) as stream:
        rows = [int(line["index"]) for line in csv.DictReader(stream)]
    readings = make_temperatures()[MONTHS:].reshape(12, -1)[:, rows]
    readings += 0.1 * np.random.default_rng(1).standard_normal(readings.shape)
    with open(path, "w") as stream:
        writer = csv.writer(stream, lineterminator="\n")
        writer.writerow(["date", *rows])
        for month, values in enumerate(readings, 1):
            cells = [f"{value:.2f}" for value in values]
            if month > 6:
                cells[0] = ""  # the first buoy has died
            writer.writerow([f"2021-{month:02d}-15", *cells])


if __name__ == "__main__":
    match sys.argv[1:]:
        case [path]:
            write_history(path, make_temperatures())
        case ["--clouds", path]:
            write_history(path, hide_under_clouds(make_temperatures()))
        case [path, buoys]:
            write_readings(path, buoys)
        case _:
            sys.exit(__doc__)
