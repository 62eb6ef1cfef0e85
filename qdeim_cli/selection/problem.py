"""What every selection method is given, and what it returns."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Annotated

import numpy as np

from ..approximation.interpolation import Interpolant, interpolant_at
from ..engine.matrix import Array, Matrix
from ..engine.rows import RowMask, Rows
from ..engine.sweep import Engine
from ..errors import QdeimError, UsageError, require_choice, require_positive
from ..linalg.dense import adjoint, column_norms
from ..linalg.inner_product import IDENTITY, InnerProduct
from ..option import Option
from ..search.network import Network
from ..search.rounds import FactoredRows
from ..search.rule import Rule
from ..search.search import Search, too_few_rows
from ..search.survey import Copies, Survey
from .square import quickest

_DEPENDENT = 1e-10


@dataclass(frozen=True)
class Settings:
    seed: Annotated[int, Option("--seed N", "The seed of the randomized methods.")] = 0
    max_constant: Annotated[
        float | None,
        Option(
            "--max-constant TAU", "select fails, with exit code 3, above this constant. It is also qdeimr's threshold."
        ),
    ] = None
    window: Annotated[int | None, Option("--window K", "qdeimr: the rows held at a time. Default: m.")] = None
    sampling: Annotated[str, Option("--sampling RULE", "qdeimr: uniform, leverage or largest.")] = "uniform"
    on_reject: Annotated[str, Option("--on-reject RULE", "qdeimr: restart or continue.")] = "restart"
    searches: Annotated[int, Option("--searches P", "qdeimr: keep the best of P parallel searches.")] = 1

    def __post_init__(self) -> None:
        require_choice("--sampling", self.sampling, ("uniform", "leverage", "largest"))
        require_choice("--on-reject", self.on_reject, ("restart", "continue"))
        require_positive("--max-constant", self.max_constant)
        require_positive("--window", self.window)
        require_positive("--searches", self.searches)
        if self.seed < 0:
            raise UsageError(f"--seed cannot be negative, as {self.seed} is")


@dataclass(frozen=True)
class Constraints:
    """Choose `points` rows, or one per mode, starting with `keep` and avoiding `excluded`."""

    points: int | None = None
    keep: Array = field(default_factory=lambda: np.empty(0, np.int64))
    excluded: RowMask | None = None
    inner: InnerProduct = IDENTITY
    network: Network | None = None  # for the methods that weigh the modes, which take any number of points


@dataclass(frozen=True)
class Outcome:
    interpolant: Interpolant
    surveyed: bool = True  # or else the basis was assumed to be orthonormal
    threshold: float | None = None
    rows_visited: int | None = None
    full_search: bool = False  # sampling gave up, and Q-DEIM ran on all rows
    certified_bound: float | None = None
    warning: str | None = None
    expected_error: float | None = None
    cost: float | None = None


class Problem:
    """A selection to be made. `basis` is W^(1/2) U, n x m, and is read when `survey` is first used."""

    def __init__(self, engine: Engine, basis: Matrix, constraints: Constraints, settings: Settings) -> None:
        self.engine, self.settings, self.inner = engine, settings, constraints.inner
        self.basis, self.keep, self.excluded = self.inner.whiten(basis), constraints.keep, constraints.excluded
        self.modes = basis.shape[1]
        self.points = constraints.points or self.modes
        self.screens = True  # a method that will not screen rows spares the survey its packed copy
        self.reduces = False  # one that runs a `ReducingRule` may get the exact copy too
        self.network = network = constraints.network
        self.count = constraints.points if network and network.budget < np.inf else self.points
        if self.excluded and self.excluded.contains(self.keep).any():
            row = self.keep[self.excluded.contains(self.keep).argmax()]
            raise QdeimError(f"row {row} (counted from 0) is in both --keep and --exclude")
        if not network:
            self._check_count()

    def _check_count(self) -> None:
        name, (rows, modes) = self.basis.name, self.basis.shape
        if self.points < modes:
            raise QdeimError(
                f"{name}: --points {self.points} is below the {modes} modes; lower --rank to match, or use -m minerror"
            )
        if len(self.keep) > self.points:
            raise QdeimError(
                f"--keep lists {len(self.keep)} rows, more than the {self.points} points for {modes} modes"
            )
        allowed = rows - (self.excluded.count if self.excluded else 0)
        if allowed < self.points:
            raise too_few_rows(self.basis, self.points, allowed)

    @cached_property
    def survey(self) -> Survey:
        copies = Copies(packed=self.screens, exact=self.reduces)
        return Survey(self.engine, self.basis, self.excluded, self.points, copies)

    @cached_property
    def search(self) -> Search:
        return Search(self.survey)

    def whiten(self, rows: Array) -> Array:
        """Rows from the survey, as rows of an orthonormal basis of the same span."""
        return self.survey.own_geometry.whiten(rows)

    @cached_property
    def unit_modes(self) -> Array:
        """The diagonal matrix that gives each mode unit norm."""
        modes = np.eye(self.modes, dtype=self.basis.dtype)
        factor = self.survey.own_geometry.factor
        return modes if factor is None else np.asarray(modes / column_norms(factor))

    @cached_property
    def _checked_keep(self) -> tuple[Rows, list[int]]:
        rows = self.survey.fetch(self.keep)
        return rows, self.independent(self.whiten(rows.values))

    @property
    def kept(self) -> Rows:
        return self._checked_keep[0]

    @property
    def independent_places(self) -> list[int]:
        return self._checked_keep[1]

    def independent(self, kept: Array) -> list[int]:
        """The places of the kept rows, in orthonormal coordinates, that add to the span of those before them."""
        span = kept[:0]
        places = []
        for place, row in enumerate(kept):
            residual = orthogonal_part(row, span)
            if np.linalg.norm(residual) > _DEPENDENT * np.linalg.norm(row):
                places.append(place)
                span = np.vstack([span, residual / np.linalg.norm(residual)])
        needed = len(kept) + self.modes - len(places)
        if needed > self.points:
            raise QdeimError(
                f"{self.basis.name}: the {len(kept)} rows of --keep have rank {len(places)}: some are zero or "
                f"depend on the others. Drop them, or use --points {needed} or more"
            )
        return places

    def spanning(self, rule: Rule) -> Rows:
        """The kept rows, then the rule's picks until the rows determine all modes."""
        spanned = self.kept.values[self.independent_places]
        return self.search.extend(self.kept, rule.after_all(spanned), self.modes - len(spanned))

    def filled(self, chosen: Rows, rule: Callable[[Array], Rule]) -> Rows:
        """`chosen`, then the picks of `rule(chosen)` until there are enough points."""
        missing = self.points - len(chosen)
        return self.search.extend(chosen, rule(chosen.values), missing) if missing else chosen

    def outcome(self, rows: Rows) -> Outcome:
        """For rows that came from the survey."""
        geometry = self.survey.geometry
        if geometry.scale != 1:
            rows = Rows(rows.ids, rows.values / geometry.scale)
        lower = rows.lower if isinstance(rows, FactoredRows) else None
        return Outcome(quickest(interpolant_at(self.engine, rows, geometry, self.inner), lower))


def orthogonal_part(row: Array, span: Array) -> Array:
    """Gram-Schmidt, twice, against the orthonormal rows of `span`."""
    for _ in range(2):
        row = row - (row @ adjoint(span)) @ span
    return row
