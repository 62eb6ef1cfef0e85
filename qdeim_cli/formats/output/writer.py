"""The steps that every output format goes through: check, create or define, finish, secure, publish."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import nullcontext
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.lib import format as npy_format

from ...engine.matrix import Array, double, split
from ...engine.rawfile import RawArray, packed_strides
from ...errors import QdeimError
from ..address import Address
from ..arrays.zarr.folder import is_metadata, is_zarr
from ..catalogue import Format, Probe
from ..entry import Entry
from .atomic import Drafts, flush
from .permissions import inherit
from .sinks import Placement

Shape = tuple[int, ...]

_BLOCK_BYTES = 2 << 20


class ArrayRequest(NamedTuple):
    """An array that a run means to store."""

    name: str
    explicit: bool  # the user gave the name


class Reserved(NamedTuple):
    """A variable of a dataset, whose values come later. See `Placement` for `column_rows`."""

    name: str
    dimensions: tuple[str, ...]
    shape: Shape
    dtype: np.dtype
    attributes: Mapping[str, Any]
    column_rows: int = 0


class Writer:
    """One output file, on the leading rank. As it stands, it publishes whatever bytes were put in `draft`."""

    def __init__(self, kind: Format, target: Path, drafts: Drafts, provenance: Mapping[str, str]) -> None:
        self.format = kind
        self.target = target
        self.drafts = drafts
        self.draft = drafts.folder / "output"
        self.provenance = provenance
        self.adds = False  # whether the arrays that the target already holds must stay
        self.suffix = ""  # of the name that the user gave, which may be a link to the target
        self.requests: list[ArrayRequest] = []

    @property
    def locked(self) -> Path:
        """What other runs must leave alone while a container is finished and published."""
        return self.target

    def check(self, name: str, explicit: bool) -> None:
        """Refuse, before the work, an array that could not be stored. `explicit`: the user gave the name."""
        if self.target.is_dir():
            raise QdeimError(f"{self.target}: is a folder; give a file name")
        if is_metadata(self.target.name) and is_zarr(self.target.parent):
            raise QdeimError(f"{self.target}: is part of a Zarr store; give another name")
        must_keep_contents = self.adds and self.target.is_file() and self.target.stat().st_size > 0
        if must_keep_contents and not self.extends_target():
            raise self.cannot_add(name, "exists, but not in a format to which arrays can be added")

    def find_alias(self, source: Address) -> str | None:
        """Return the name of an array to be written that is this input, by links within the format."""
        return None

    def cannot_add(self, name: str, cause: str) -> QdeimError:
        """Make the error for an array that cannot join those of the target."""
        return QdeimError(f"{self.target}: {cause}; write '{name}' to a new file")

    def extends_target(self) -> bool:
        """Tell whether the new arrays join those of an existing container."""
        return self.adds and self.target.is_file() and self.format.recognises(Probe(self.target))

    def create(self, name: str, shape: Shape, dtype: np.dtype) -> Placement:
        """Make room for an array in the draft, and say where its rows go."""
        raise QdeimError(f"{self.target}: cannot hold an array")

    def define(
        self, entries: Sequence[Entry], reserved: Sequence[Reserved], attributes: Mapping[str, Any]
    ) -> list[Placement]:
        """Write a dataset's entries to the draft, and say where the rows of each reserved variable go."""
        raise QdeimError(f"{self.target}: cannot hold a dataset")

    def finish(self) -> None:
        """Turn the written rows into the finished draft. For a container, the target is locked."""

    def secure(self) -> None:
        """Put the finished draft on the disk, with the permissions of the file that it will replace."""
        flush(self.draft)
        if self.target.is_file():
            inherit(self.target, self.draft)

    def publish(self) -> None:
        """Put the draft in the target's place."""
        self.drafts.swap_in(self.draft, self.target)


class RawDraft:
    """An array written as .npy, to be published as it is or converted."""

    def __init__(self, path: Path, shape: Shape, dtype: np.dtype) -> None:
        self.path = path
        self.shape = shape
        self.dtype = dtype
        with open(path, "wb") as stream:
            npy_format.write_array_header_1_0(stream, {"descr": dtype.str, "fortran_order": False, "shape": shape})
            self.placement = Placement(str(path), stream.tell())

    def blocks(self) -> Iterator[tuple[int, Array]]:
        """Yield the first row and the values of each block, always with two axes. Floats come as doubles."""
        height = self.shape[0]
        width = int(np.prod(self.shape[1:]))
        dtype = double(self.dtype) if self.dtype.kind in "fc" else self.dtype
        strides = packed_strides((height, width), self.dtype)
        block_rows = 1 + _BLOCK_BYTES // strides[0]
        with open(self.path, "rb") as stream:
            descriptor = stream.fileno()
            read = RawArray(str(self.path), lambda: nullcontext(descriptor), self.placement.offset, self.dtype, strides)
            for rows in split(slice(0, height), block_rows):
                values = read((rows, slice(0, width)))
                yield rows.start, values.astype(dtype, copy=False)


class ConvertingWriter(Writer):
    """A writer for formats whose bytes cannot be placed row by row. `finish` converts the raw `arrays`."""

    @cached_property
    def arrays(self) -> dict[str, RawDraft]:
        return {}

    def create(self, name: str, shape: Shape, dtype: np.dtype) -> Placement:
        self.arrays[name] = RawDraft(self.drafts.folder / f"array-{len(self.arrays)}", shape, dtype)
        return self.arrays[name].placement
