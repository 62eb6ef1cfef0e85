"""Where rebuilt fields go: to a file, or back to a Python caller."""

import os
from dataclasses import dataclass, field, replace

from ..engine.matrix import Array
from ..engine.resources import MIB
from ..formats.arrays.memory import Contents
from ..formats.output.sinks import Sinks
from ..formats.output.target import Target
from ..results.result import HeldResult, NamedSinks, Result, open_result
from .session import Session

_CACHED_BYTES = 64 * MIB  # larger outputs bypass the page cache


@dataclass(frozen=True)
class Maps:
    """The open destination of the parts that `results.maps.describe_maps` names."""

    sinks: NamedSinks = field(default_factory=dict)
    path: str | None = None  # of a .nc output
    held: HeldResult | None = None

    def array(self, name: str) -> Array | None:
        """Return a part, if it is in memory."""
        return self.held.array(name) if self.held else None

    def contents(self) -> Contents | str | None:
        """Return what a .nc output would hold, or the path of the one that does."""
        return self.held.contents() if self.held else self.path


def takes_snapshots(target: Target | None) -> bool:
    """Tell whether the fields can be written snapshot by snapshot. A bare matrix is stored row by row."""
    return target is None or target.is_dataset


def open_maps(run: Session, result: Result, target: Target | None) -> Maps:
    """Make room for the result in the target, or else in memory if the caller wants it."""
    if target is None:
        if not result.snapshots or not run.host.wants_arrays:
            return Maps()
        held = HeldResult(result, result.quantities, run.engine.team)
        return Maps(dict(held.sinks), held=held)

    size = result.layout.rows * result.snapshots * result.quantities["fields"].dtype.itemsize
    sinks = open_result(result, replace(target, cached=size <= _CACHED_BYTES))
    return Maps(sinks, os.path.abspath(target.address.path) if target.is_dataset else None)


def with_table(maps: Maps, result: Result, table: Target | None, one_based: bool) -> Maps:
    """Send the fields to the output of --table too, if there is one."""
    if table is None:
        return maps
    from ..results.time_table import open_time_table

    sink = open_time_table(result.layout, result.quantities["fields"], table, one_based)
    return replace(maps, sinks={**maps.sinks, "fields": Sinks(maps.sinks.get("fields"), sink)})
