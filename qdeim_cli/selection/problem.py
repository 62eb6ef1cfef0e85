"""What every selection method is given, and what it returns."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Annotated, NamedTuple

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

_DEPENDENT = 1e-10  # of a row's norm; one that is nearer to the span adds nothing


@dataclass(frozen=True)
class Settings:
    """The options of single methods."""

    heading = "Tuning the methods"  # in the help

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

    @property
    def kept_sensors(self) -> int:
        """How many sensors the kept rows make, where one may read all rows of its site."""
        if self.network and self.network.site_of:
            return len(np.unique(self.network.site_of(self.keep)))
        return len(self.keep)


@dataclass(frozen=True)
class Outcome:
    """The chosen rows, as their interpolant, and what the method has to report."""

    interpolant: Interpolant
    surveyed: bool = True  # or else the basis was assumed to be orthonormal
    threshold: float | None = None
    rows_visited: int | None = None
    full_search: bool = False  # sampling gave up, and Q-DEIM ran on all rows
    certified_bound: float | None = None
    warning: str | None = None
    expected_error: float | None = None
    cost: float | None = None


class _KeptRows(NamedTuple):
    rows: Rows
    independent: Rows


class Problem:
    """A selection to be made. `basis` is W^(1/2) U, n x m, and is read when `survey` is first used.

    Before then, a method may say which copies that read should keep. All rows here are scaled as the survey's are.
    """

    def __init__(self, engine: Engine, basis: Matrix, constraints: Constraints, settings: Settings) -> None:
        self.engine = engine
        self.settings = settings
        self.inner = constraints.inner
        self.basis = self.inner.whiten(basis)
        self.modes = basis.shape[1]
        self.points = constraints.points or self.modes
        self.keep = constraints.keep
        self.excluded = constraints.excluded
        self.network = constraints.network
        self.sensor_count: int | None = self.points
        if self.network and self.network.budget < np.inf:
            self.sensor_count = constraints.points  # None means as many as the budget allows
        self.needs_packed_copy = True
        self.needs_exact_copy = False  # only a `ReducingRule` can use it

        if self.excluded:
            conflicts = self.keep[self.excluded.contains(self.keep)]
            if conflicts.size:
                raise QdeimError(f"row {conflicts[0]} (counted from 0) is in both --keep and --exclude")
        if not self.network:
            self._check_count()

    def _check_count(self) -> None:
        """Refuse a number of points that the modes, the kept rows or the allowed rows rule out."""
        rows, modes = self.basis.shape
        if self.points < modes:
            raise QdeimError(
                f"{self.basis.name}: --points {self.points} is below the {modes} modes; "
                "lower --rank to match, or use -m minerror"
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
        copies = Copies(packed=self.needs_packed_copy, exact=self.needs_exact_copy)
        return Survey(self.engine, self.basis, self.excluded, self.points, copies)

    @cached_property
    def search(self) -> Search:
        return Search(self.survey)

    def whiten(self, rows: Array) -> Array:
        """Turn k x m rows into those of an orthonormal basis of the same span."""
        return self.survey.own_geometry.whiten(rows)

    @cached_property
    def unit_modes(self) -> Array:
        """The m x m diagonal matrix that gives each mode unit norm."""
        identity = np.eye(self.modes, dtype=self.basis.dtype)
        factor = self.survey.own_geometry.factor
        return identity if factor is None else np.asarray(identity / column_norms(factor))

    @property
    def kept(self) -> Rows:
        """The rows of --keep. They are refused if they leave too few points to determine the modes."""
        return self._checked_keep.rows

    @property
    def independent_kept(self) -> Rows:
        """The kept rows that add to the span of those before them."""
        return self._checked_keep.independent

    @cached_property
    def _checked_keep(self) -> _KeptRows:
        rows = self.survey.fetch(self.keep)
        return _KeptRows(rows, independent=rows[self.find_independent(self.whiten(rows.values))])

    def find_independent(self, kept: Array) -> list[int]:
        """Return the places of the whitened kept rows that add to the span of those before them.

        Refuse the rows if the points that are left cannot determine the other modes.
        """
        span = kept[:0]
        places = []
        for place, row in enumerate(kept):
            residual = orthogonal_part(row, span)
            distance = np.linalg.norm(residual)
            if distance > _DEPENDENT * np.linalg.norm(row):
                places.append(place)
                span = np.vstack([span, residual / distance])
        needed = len(kept) + self.modes - len(places)
        if needed > self.points:
            raise QdeimError(
                f"{self.basis.name}: the {len(kept)} rows of --keep have rank {len(places)}: some are zero or "
                f"depend on the others. Drop them, or use --points {needed} or more"
            )
        return places

    def span_modes(self, rule: Rule) -> Rows:
        """Return the kept rows, and then the rule's picks until the rows determine all modes."""
        independent = self.independent_kept
        return self.search.extend(self.kept, rule.after_all(independent.values), self.modes - len(independent))

    def fill_points(self, chosen: Rows, start_rule: Callable[[Array], Rule]) -> Rows:
        """Return `chosen`, and then the picks of a rule that starts from their values, up to the number of points."""
        missing = self.points - len(chosen)
        if not missing:
            return chosen
        return self.search.extend(chosen, start_rule(chosen.values), missing)

    def outcome(self, rows: Rows) -> Outcome:
        """Make the outcome of choosing these rows, which undoes the survey's scaling."""
        geometry = self.survey.geometry
        if geometry.scale != 1:
            rows = Rows(rows.ids, rows.values / geometry.scale)
        interpolant = interpolant_at(self.engine, rows, geometry, self.inner)
        if isinstance(rows, FactoredRows):
            interpolant = interpolant.with_factor(rows.lower)
        return Outcome(interpolant)


def orthogonal_part(row: Array, span: Array) -> Array:
    """Return the part of a row that is orthogonal to the orthonormal rows of `span`, by Gram-Schmidt run twice."""
    for _ in range(2):
        row = row - (row @ adjoint(span)) @ span
    return row
