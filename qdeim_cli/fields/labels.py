"""Match an input to sites by their labels. Readings, weights, coordinates and sets of rows all go through here.

The *wanted* labels are those of a model's sites or sensors, and the *given* ones are an input's. Two labels match
*loosely* if they differ only in case, or spell the same whole number, as 0003 and 3 do.
"""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..engine.matrix import Array
from ..errors import QdeimError
from ..formats.entry import Entry, whole
from ..formats.lookup import listing
from .layout import Coordinate, Layout, Variable
from .sites import unquote_formula

if TYPE_CHECKING:
    from ..formats.tables.headings import Heading

Warn = Callable[[str], None]

ABSENT = -1
ROW_NUMBERS = "row_numbers"  # the coordinate that a column of numbers headed `index` becomes
_WHOLE_NUMBER = re.compile(r"0*(\d+)(\.0*)?")
_PADDED_NUMBER = re.compile(r"0\d+")
_MOST_NUMBERED_SITES = 1_000_000


class LabelledAxis(NamedTuple):
    """An axis of an input, and one of the coordinates that could name the sites along it."""

    axis: int
    coordinate: Coordinate
    labels: list[str]


class LabelMatch(NamedTuple):
    wanted: Sequence[str]
    given: Sequence[str]
    places: Array  # of each wanted label among the given ones, or ABSENT

    @property
    def found(self) -> int:
        return int((self.places != ABSENT).sum())

    @property
    def absent(self) -> list[str]:
        return [self.wanted[place] for place in np.flatnonzero(self.places == ABSENT).tolist()]

    @property
    def keeps_order(self) -> bool:
        """Tell whether there are as many labels on each side, and those that match stand in the same places."""
        found = np.flatnonzero(self.places != ABSENT)
        return len(self.given) == len(self.wanted) and np.array_equal(self.places[found], found)

    def reversed(self) -> "LabelMatch":
        """Swap the two sides, for the labels that were found."""
        found = np.flatnonzero(self.places != ABSENT)
        return LabelMatch([self.given[place] for place in self.places[found]], self.wanted, found)


def to_label(value: object) -> str:
    """Spell a label or a number as it would head a column."""
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return unquote_formula(str(value).strip())


def to_loose_key(label: str) -> str:
    """Spell a label so that all which match it loosely come out the same."""
    number = _WHOLE_NUMBER.fullmatch(label)
    return number[1] if number else label.casefold()


def is_padded(text: str) -> bool:
    """Tell whether a text is a number with leading zeros, as names are written and quantities are not."""
    return bool(_PADDED_NUMBER.fullmatch(text))


def counts_from(first: int, labels: Sequence[str]) -> bool:
    """Tell whether the labels only count places, as a default index does."""
    return all(label == str(number) for number, label in enumerate(labels, first))


def find_site_names(variable: Variable) -> Coordinate | None:
    """Find the coordinate that names a variable's sites: its labels, or the whole numbers of its one axis of sites."""
    labels = variable.coordinate("label")
    if labels:
        return labels
    for coordinate in variable.coordinates:
        is_only_axis = coordinate.dimensions == variable.site_dimensions == (coordinate.name,)
        holds_numbers = coordinate.kind is None and coordinate.entry.dtype.kind in "iu"
        if is_only_axis and holds_numbers and coordinate.entry.size <= _MOST_NUMBERED_SITES:
            return coordinate
    return None


def read_labels(coordinate: Coordinate) -> list[str]:
    return [to_label(value) for value in coordinate.all().tolist()]


def list_site_names(layout: Layout) -> list[str]:
    """List the names of all variables' sites, each once. The list is empty if they have none."""
    names = []
    for variable in layout.variables:
        coordinate = find_site_names(variable)
        if coordinate:
            names += read_labels(coordinate)
    return list(dict.fromkeys(names))


def list_labelled_axes(entry: Entry) -> list[LabelledAxis]:
    """List the coordinates of an array that could name sites: text, and numbers that measure nothing known."""
    axes = []
    for companion in entry.companions() if entry.companions else []:
        if len(companion.shape) != 1 or companion.dimensions[0] not in entry.dimensions:
            continue
        coordinate = Coordinate(companion)
        if coordinate.kind not in ("label", None):
            continue
        labels = read_labels(coordinate)
        if coordinate.kind == "label" or not counts_from(0, labels):
            axes.append(LabelledAxis(entry.dimensions.index(companion.dimensions[0]), coordinate, labels))
    return axes


def list_headings(entry: Entry) -> list[str]:
    """List the headings of a table's or a DataFrame's columns. Other arrays have none."""
    if entry.dimensions[1:] != ("column",) or not entry.companions:
        return []
    for companion in entry.companions():
        if companion.name == "column" and companion.dtype.hasobject:
            return list(whole(companion))
    return []


def parse_heading(text: str) -> "Heading":
    """Split a column's heading into its parts. The readers of tables are slow to import, so that waits until now."""
    from ..formats.tables import headings

    return headings.parse_heading(text)


def is_meant_as_names(axis: LabelledAxis) -> bool:
    """Tell whether an axis's labels are surely names, unlike numbers that only stand beside it, such as heights."""
    coordinate = axis.coordinate
    return coordinate.kind == "label" or coordinate.dimensions == (coordinate.name,)


def match_labels(wanted: Sequence[str], given: Sequence[str], loosely: bool = True) -> LabelMatch:
    """Find each wanted label among the given ones. A loose match counts only where it is the only one."""
    place_of = {label: place for place, label in enumerate(given)}
    lacking = set(wanted).difference(place_of)
    if lacking and loosely:
        spare = set(place_of).difference(wanted)
        spare_by_key = _index_by_loose_key(spare)
        for key, label in _index_by_loose_key(lacking).items():
            if key in spare_by_key:
                place_of[label] = place_of[spare_by_key[key]]
    places = np.array([place_of.get(label, ABSENT) for label in wanted], np.int64)
    return LabelMatch(wanted, given, places)


def _index_by_loose_key(labels: set[str]) -> dict[str, str]:
    """Map loose keys to labels, but leave out a key that several of them share."""
    counts = Counter(map(to_loose_key, labels))
    return {to_loose_key(label): label for label in labels if counts[to_loose_key(label)] == 1}


def refuse_repeats(name: str, match: LabelMatch, noun: str) -> None:
    """Refuse the input called `name` if it has a wanted label twice, in the same or in two loose spellings."""
    counts = Counter(match.given)
    repeated = [match.given[place] for place in match.places.tolist() if place != ABSENT]
    repeated = [label for label in repeated if counts[label] > 1]
    if match.absent:
        wanted = set(match.wanted)
        spellings = Counter(to_loose_key(label) for label in match.given if label not in wanted)
        repeated += [label for label in match.absent if spellings[to_loose_key(label)] > 1]
    if repeated:
        raise QdeimError(f"{name}: has several columns for the {noun} '{repeated[0]}', or several lines; keep one")


def require_complete(name: str, match: LabelMatch, noun: str, warn: Warn) -> None:
    """Refuse the input called `name` if it lacks or repeats a wanted label. `noun` says what those stand for."""
    refuse_repeats(name, match, noun)
    if match.absent:
        absent = _quote(match.absent)
        raise QdeimError(f"{name}: has nothing for the {noun} {absent}; it is matched by label, and must have each")
    warn_of_case(match, noun, warn)


def warn_of_case(match: LabelMatch, noun: str, warn: Warn) -> None:
    for wanted, place in zip(match.wanted, match.places.tolist(), strict=True):
        if place != ABSENT and match.given[place] != wanted and not _WHOLE_NUMBER.fullmatch(wanted):
            warn(f"ignored case, so '{match.given[place]}' is the {noun} '{wanted}'")
            return


def warn_of_extras(match: LabelMatch, warn: Warn) -> None:
    extras = [match.given[place] for place in np.setdiff1d(np.arange(len(match.given)), match.places)]
    if extras:
        warn(f"left out {_quote(extras)}, since no site has such a label")


def _quote(labels: list[str]) -> str:
    return listing([f"'{label}'" for label in labels])
