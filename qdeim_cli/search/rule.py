"""What a greedy rule says about itself: what a row gains at the next step, and how its state advances."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import Self

from ..engine.matrix import Array

Reduction = Callable[[Array], None]  # changes the remainders of some rows in place


@dataclass(frozen=True)
class Gain:
    """The gain of any row a, of length m, at one step.

    It starts from the squared components |d a|^2 along the w x m `directions`: their sum, or else the largest.
    The row's *size* is (base + that) / prod(1 + slopes |a|^2), and by default its gain is its size.
    """

    directions: Array
    summed: bool = False
    spent: Array | None = None  # for a sum: the last step's sum was this one plus |spent a|^2
    base: float = 0.0
    slopes: Array | None = None  # for the leading entries of a

    def of(self, sizes: Array, squares: Array) -> Array:
        """The gains of rows with these sizes and squared norms."""
        return sizes

    def needed(self, gain: float) -> tuple[float, float]:
        """p and q such that a row reaches this gain only if its size is at least p + q |a|^2."""
        return gain, 0.0


class Rule(ABC):
    """A rule's state after some rows were chosen. States are immutable. The row of largest gain is chosen next."""

    floor = 1e-30  # gains below this are rounding noise, and tie

    @abstractmethod
    def gain(self) -> Gain: ...

    @abstractmethod
    def after(self, row: Array) -> Self:
        """The state once this row, of length m, is chosen too."""

    def after_all(self, rows: Array) -> Self:
        return reduce(lambda state, row: state.after(row), rows, self)


class ReducingRule(Rule):
    """A rule that sees a row a only through its remainder, `reducer @ a`, which loses an entry with each pick.

    A summed gain is the remainder's squared norm, and must never grow. Any other is its first entry's square.
    """

    reducer: Array

    @abstractmethod
    def reduction(self, chosen: Array) -> Reduction:
        """Return what b picks, with these b x w remainders, do to any remainder. Its last w - b entries are the next.

        Where the gain is summed, the change must be unitary.
        """
