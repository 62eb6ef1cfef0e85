"""A working set: the rows in memory on which a rule runs, in double precision or packed."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from ..engine.matrix import Array
from ..engine.rows import Rows
from ..linalg.dense import blockwise, row_squares, squared
from . import programs
from .screens import Program, Screen, ids_of, squares_of
from .steps import Steps, damping


class WorkingSet:
    """Distinct nonzero rows in ascending order, in double precision. A *place* counts within the set."""

    noise = 0.0  # of a component of unit vectors
    is_crowded = False  # so many estimates tied that a walk went on in double precision

    def __init__(self, rows: Rows) -> None:
        self.ids = rows.ids
        self._values = rows.values

    @cached_property
    def squares(self) -> Array:
        """Each row's squared norm."""
        return row_squares(self._values)

    @cached_property
    def _squared_entries(self) -> Array:
        return squared(self._values)

    def components(self, step: Steps) -> Array:
        """Return each row's sum or largest of squared components, at a single step."""
        return blockwise(lambda rows: step.components(rows)[0], self._values, len(step.directions))

    def damping(self, slopes: Array) -> Array:
        """Return prod(1 + slopes_k |a_k|^2) for each row a."""
        return blockwise(lambda entries: damping(slopes, entries.T), self._squared_entries, len(slopes) + 1)

    def rows(self, places: Array) -> Rows:
        """Return the rows at these places, in double precision."""
        return Rows(self.ids[places], self._values[places])


class PackedWorkingSet(WorkingSet):
    """A working set of packed rows. Its gains are estimates, and `fetch` reads the rows that may lead."""

    def __init__(self, screen: Screen, rows: Array, fetch: Callable[[Array], Rows], is_complex: bool) -> None:
        self.ids = ids_of(rows)
        self.noise = screen.noise
        self._screen = screen
        self._tiles = screen.tiled(rows)
        self._fetch = fetch
        self._is_complex = is_complex
        self.squares = squares_of(self._tiles)[: len(rows)]

    def components(self, step: Steps) -> Array:
        program, factor = programs.component_estimate(self._screen, step)
        return np.multiply(self._run(program), factor, dtype=float)

    @np.errstate(divide="ignore", over="ignore")  # a damping beyond single precision is infinite
    def damping(self, slopes: Array) -> Array:
        program = programs.inverse_damping(self._screen, slopes, self._is_complex)
        return np.asarray(1 / self._run(program))

    def rows(self, places: Array) -> Rows:
        return self._fetch(self.ids[places])

    def _run(self, program: Program) -> Array:
        """Return the program's score for each row."""
        width = (len(program.directions) + 3) // 4  # the NumPy screen has temporaries of that width, or so
        scores = blockwise(lambda tiles: self._screen.scores(tiles, program), self._tiles, width)
        return scores[: len(self.ids)]
