"""What the user knows of the sensors, for the method `minerror`. Shared by `select` and `compare`."""

import math
from dataclasses import dataclass
from typing import Annotated

from ..errors import UsageError
from ..fields.columns import read_column
from ..fields.inputs import Source
from ..fields.nodes import with_coordinates
from ..fields.noise import NotNegative, read_noise
from ..fields.sensor_sites import SharedSites, space_by_layout
from ..model.model import Model
from ..option import Option
from ..selection.problem import Network
from . import options
from .session import Session


@dataclass(frozen=True)
class Sensing:
    heading = "Sensors"  # in the help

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
            if value is not None and not 0 <= value < math.inf:
                raise UsageError(f"{flag} must be a finite number that is not negative, not {value}")

    @property
    def constrains(self) -> bool:
        return self.by_site or any(value is not None for value in (self.min_distance, self.costs))

    def read(self, run: Session, model: Model, coordinates: Source | None = None) -> Network:
        """Open the inputs that describe the sensors. `coordinates` replaces the model's own for --min-distance."""
        layout = model.layout
        network = Network(model.deviations("--method minerror"))
        if self.min_distance:
            located = layout if coordinates is None else with_coordinates(run.files, coordinates, layout)
            spacing = space_by_layout(located, self.min_distance)
            network = network._replace(positions=spacing.positions, spacing=spacing.distance)
        network = network._replace(noise=read_noise(run.files, self.noise, layout))
        if self.costs is not None:
            network = network._replace(costs=NotNegative(read_column(run.files, self.costs, "costs", layout)))
        if self.budget is not None:
            network = network._replace(budget=self.budget)
        if self.by_site:
            sites = SharedSites(layout)
            network = network._replace(site_rows=sites.rows_of, site_of=sites.site_of)
        return network
