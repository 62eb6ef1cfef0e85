"""Recognise Zarr folders without importing the library."""

import json
import os

PathLike = str | os.PathLike[str]

_MARKERS = ("zarr.json", ".zarray", ".zgroup")


def is_marker(name: str) -> bool:
    return name in _MARKERS


def is_metadata(name: str) -> bool:
    return name in (*_MARKERS, ".zattrs", ".zmetadata")


def is_zarr(folder: PathLike) -> bool:
    return any(os.path.isfile(os.path.join(folder, marker)) for marker in _MARKERS)


def group_version(folder: PathLike) -> int | None:
    """2 or 3 for a group; None for anything else."""
    try:
        with open(os.path.join(folder, "zarr.json"), "rb") as stream:
            return 3 if json.load(stream).get("node_type") == "group" else None
    except (OSError, ValueError, AttributeError):
        return 2 if os.path.isfile(os.path.join(folder, ".zgroup")) else None
