"""What the user knows of the sensors, for the method `minerror`. Shared by `select` and `compare`."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated

import numpy as np

from ..engine.matrix import Array
from ..errors import QdeimError, UsageError
from ..fields.columns import read_column
from ..fields.inputs import Source
from ..fields.layout import EARTH_RADIUS, Layout
from ..fields.nodes import read_nodes
from ..fields.noise import NotNegative, read_noise
from ..fields.sites import positions
from ..model.model import Model
from ..option import Option
from ..selection.problem import Network
from . import options
from .session import Session


@dataclass(frozen=True)
class Sensing:
    noise: options.Noise = None
    min_distance: Annotated[
        float | None, Option("--min-distance D", "minerror: the least distance between sensors; km on the globe.")
    ] = None
    costs: Annotated[Source | None, Option("--costs FILE", "minerror: the cost of a sensor at each row or site.")] = (
        None
    )
    budget: Annotated[float | None, Option("--budget B", "minerror: the most that all sensors may cost.")] = None
    by_site: Annotated[
        bool, Option("--by-site", "minerror: a sensor reads every variable and component at its site.")
    ] = False

    def __post_init__(self) -> None:
        if self.budget is not None and self.costs is None:
            raise UsageError("--budget needs --costs")
        for flag, value in (("--min-distance", self.min_distance), ("--budget", self.budget)):
            if not 0 <= (value or 0) < math.inf:
                raise UsageError(f"{flag} must be a finite number that is not negative, not {value}")

    @property
    def constrains(self) -> bool:
        return self.by_site or any(value is not None for value in (self.min_distance, self.costs))

    def read(self, run: Session, model: Model, coordinates: Source | None = None) -> Network:
        layout = model.layout
        deviations = model.deviations("--method minerror")
        places, spacing = _places(run, layout, coordinates, self.min_distance) if self.min_distance else (None, 0.0)
        return Network(
            deviations,
            read_noise(run.files, self.noise, layout),
            None if self.costs is None else NotNegative(read_column(run.files, self.costs, "costs", layout)),
            math.inf if self.budget is None else self.budget,
            places,
            spacing,
            *(_sites(layout) if self.by_site else ()),
        )


def _places(
    run: Session, layout: Layout, coordinates: Source | None, distance: float
) -> tuple[Callable[[Array], Array], float]:
    """The positions of rows, and the distance as a straight line between those."""
    if coordinates is not None:
        nodes = read_nodes(run.files, coordinates, layout.rows)
        return (lambda rows: nodes.take(rows % nodes.shape[0]).real), distance
    kinds = {tuple(coordinate.kind for coordinate in variable.spatial) for variable in layout.variables}
    if len(kinds) > 1 or not (kind := kinds.pop()):
        raise QdeimError(
            "--min-distance needs the same coordinates for every variable; give them with --coordinates FILE"
        )
    on_globe = kind == ("longitude", "latitude")

    def places(rows: Array) -> Array:
        found = np.empty((len(rows), 3 if on_globe else len(kind)))
        for variable, among, own in layout.parts(rows):
            found[among] = positions(
                variable.spatial, [variable.at(coordinate, own) for coordinate in variable.spatial]
            )
        return found

    if not on_globe:
        return places, distance
    return places, 2 * EARTH_RADIUS * math.sin(
        distance / 2 / EARTH_RADIUS
    ) if distance <= math.pi * EARTH_RADIUS else distance


def _sites(layout: Layout) -> tuple[Callable[[Array], Array], Callable[[Array], Array]]:
    """The k x c rows of k sites, and the site of each row."""
    first = layout.variables[0]
    extents = [
        [dict(zip(item.dimensions, item.shape, strict=True))[name] for name in item.site_dimensions]
        for item in layout.variables
    ]
    for variable, own in zip(layout.variables, extents, strict=True):
        if own != extents[0] or (variable.named and first.named and variable.site_dimensions != first.site_dimensions):
            raise QdeimError(
                f"--by-site needs variables on the same sites, but '{variable.name}' and '{first.name}' are not"
            )

    def site_rows(sites: Array) -> Array:
        index, columns = dict(enumerate(np.unravel_index(sites, extents[0] or [1]))), []
        for variable, start in zip(layout.variables, layout.starts, strict=False):
            strides = {name: math.prod(variable.shape[axis + 1 :]) for axis, name in enumerate(variable.dimensions)}
            rows = (
                start
                + sum((index[place] * strides[name] for place, name in enumerate(variable.site_dimensions)), 0 * sites)
            )[:, None]
            for name, extent in zip(variable.dimensions, variable.shape, strict=True):
                if name not in variable.site_dimensions:
                    rows = (rows[:, :, None] + strides[name] * np.arange(extent)).reshape(
                        len(sites), rows.shape[1] * extent
                    )
            columns.append(rows)
        return np.hstack(columns)

    def site_of(rows: Array) -> Array:
        sites = np.empty_like(rows)
        for variable, among, own in layout.parts(rows):
            sites[among] = variable.places(own, variable.site_dimensions)
        return sites

    return site_rows, site_of
