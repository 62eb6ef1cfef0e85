"""What a written file holds, as its format's own library reads it."""

import csv

import h5py
import netCDF4
import numpy as np
import scipy.io
import zarr

from .record import plain


def is_table(path):
    """Tell a table with headings from a bare matrix."""
    return path.suffix in (".csv", ".tsv") and path.read_text()[0].isalpha()


def columns_in(path):
    """Read a table's columns by their headings. A cell is an integer, a float or text."""
    with path.open(newline="") as file:
        headings, *lines = csv.reader(file, delimiter="\t" if path.suffix == ".tsv" else ",")
    return {heading: [_cell(line[place]) for line in lines] for place, heading in enumerate(headings)}


def _cell(text):
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    return text


def arrays_in(path):
    """Read a file's arrays by name. A file that is one array has the name ''."""
    match path.suffix:
        case ".npy":
            return {"": np.load(path)}
        case ".npz":
            return dict(np.load(path))
        case ".mat":
            return {name: array for name, array in scipy.io.loadmat(path).items() if not name.startswith("__")}
        case ".zarr":
            return {name: node[...] for name, node in _zarr_nodes(path).items() if isinstance(node, zarr.Array)}
        case ".h5" | ".hdf5" | ".nc":
            with h5py.File(path) as file:
                return {name: node[()] for name, node in _hdf5_nodes(file).items() if isinstance(node, h5py.Dataset)}
    separator = {".csv": ",", ".tsv": "\t"}.get(path.suffix)
    return {"": np.loadtxt(path, complex if "j" in path.read_text() else float, delimiter=separator)}


def metadata_in(path):
    """Read the attributes and dimensions of a file and of its arrays, by name. Plain formats have none."""
    match path.suffix:
        case ".nc":
            with netCDF4.Dataset(path) as file:
                found = {"": {"attributes": _typed(vars(file))}}
                for name, variable in file.variables.items():
                    found[name] = {"attributes": _typed(vars(variable)), "dimensions": list(variable.dimensions)}
                return found
        case ".h5" | ".hdf5":
            with h5py.File(path) as file:
                return {name: {"attributes": _typed(node.attrs)} for name, node in _hdf5_nodes(file).items()}
        case ".zarr":
            found = {}
            for name, node in _zarr_nodes(path).items():
                dimensions = getattr(node.metadata, "dimension_names", None)
                found[name] = {"attributes": dict(node.attrs), "dimensions": plain(dimensions)}
            return found
    return {}


def _typed(attributes):
    """Give each numeric attribute its stored type, which a compiled reader depends on."""
    found = {}
    for name, value in attributes.items():
        found[name] = plain(value)
        if isinstance(value, np.ndarray | np.number):
            found[name] = {"dtype": str(value.dtype), "value": plain(value)}
    return found


def _hdf5_nodes(file):
    nodes = {"": file}
    file.visititems(nodes.__setitem__)
    return nodes


def _zarr_nodes(path):
    root = zarr.open(path, mode="r")
    if isinstance(root, zarr.Array):
        return {"": root}
    return {"": root, **dict(root.members())}
