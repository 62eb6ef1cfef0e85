"""What a greedy rule says about itself: what a row gains at the next step, and how its state advances.

At each step the row of largest *gain* is chosen. That row is the step's *pick*.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Self

from ..engine.matrix import Array

Reduction = Callable[[Array], None]  # changes the remainders of some rows in place


class SizeNeeded(NamedTuple):
    """A row a reaches some gain only if its size is at least `fixed` + `growth` |a|^2."""

    fixed: float
    growth: float


@dataclass(frozen=True)
class Gain:
    """The gain of any row a, of length m, at one step. It is computed in three stages.

    1. Square the row's components d a along the w x m `directions`. Take their sum if `summed`, else the largest.
    2. Add `base`, and divide by the *damping*, prod(1 + slopes_k |a_k|^2). The result is the row's *size*.
    3. `from_sizes` turns the size into the gain. Unless a subclass says otherwise, they are equal.
    """

    directions: Array
    summed: bool = False
    spent: Array | None = None  # for a sum: the last step's sum was this one plus |spent a|^2
    base: float = 0.0
    slopes: Array | None = None  # for the leading entries of a

    def from_sizes(self, sizes: Array, squares: Array) -> Array:
        """Return the gains of rows with these sizes and squared norms."""
        return sizes

    def size_needed(self, gain: float) -> SizeNeeded:
        """Return the size without which no row reaches this gain."""
        return SizeNeeded(fixed=gain, growth=0.0)


class Rule(ABC):
    """A rule's state after some rows were chosen. States are immutable."""

    floor = 1e-30  # gains below this are rounding noise, and tie

    @abstractmethod
    def gain(self) -> Gain:
        """Say what any row gains at the next step."""

    @abstractmethod
    def after(self, row: Array) -> Self:
        """Return the state once this row, of length m, is chosen too."""

    def after_all(self, rows: Array) -> Self:
        """Return the state once these k x m rows are chosen too, in order."""
        state = self
        for row in rows:
            state = state.after(row)
        return state


class ReducingRule(Rule):
    """A rule that sees a row a only through its *remainder*, `reducer @ a`, which loses an entry with each pick.

    A summed gain is the remainder's squared norm, and must never grow. Any other is its first entry's square.
    """

    reducer: Array

    @abstractmethod
    def reduction(self, chosen: Array) -> Reduction:
        """Return what b picks, with these b x w remainders, do to any remainder. Its last w - b entries are the next.

        Where the gain is summed, the change must be unitary.
        """
