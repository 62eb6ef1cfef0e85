"""Recognise Zarr folders without importing the library."""

import json
import os

PathLike = str | os.PathLike[str]

MARKERS = ("zarr.json", ".zarray", ".zgroup")  # files that make a folder a Zarr array or group


def is_marker(name: str) -> bool:
    return name in MARKERS


def is_metadata(name: str) -> bool:
    return name in (*MARKERS, ".zattrs", ".zmetadata")


def is_zarr(folder: PathLike) -> bool:
    return any(os.path.isfile(os.path.join(folder, marker)) for marker in MARKERS)


def group_version(folder: PathLike) -> int | None:
    """Return the Zarr version of a group, 2 or 3, or None for anything that is no group."""
    try:
        with open(os.path.join(folder, "zarr.json"), "rb") as stream:
            return 3 if json.load(stream).get("node_type") == "group" else None
    except (OSError, ValueError, AttributeError):
        return 2 if os.path.isfile(os.path.join(folder, ".zgroup")) else None
