"""The sensors' noise: one standard deviation, one for each variable, or one for each row or site."""

import math
from collections.abc import Mapping, Sequence

from ..engine.matrix import Array, Matrix
from ..engine.views import View
from ..errors import QdeimError, UsageError
from ..formats.files import Files
from .columns import per_variable, read_column
from .inputs import Source
from .labels import list_site_names, match_labels
from .layout import Layout

NoiseLevels = float | Source | Mapping[str, float] | Sequence[str] | None

_ALL_OTHERS = ""  # in place of a variable's name


class NotNegative(View):
    """A column that is checked as it is read. NaN stays, for rows that need no value."""

    def read(self, rows: slice, columns: slice) -> Array:
        return self._checked(self.source.read(rows, columns))

    def take(self, rows: Array) -> Array:
        return self._checked(self.source.take(rows))

    def _checked(self, values: Array) -> Array:
        invalid = values[(values.real < 0) | (values.imag != 0)]
        if invalid.size:
            raise QdeimError(f"{self.name}: holds {invalid[0]}, but must be real and not negative")
        return values


def read_noise(files: Files, given: NoiseLevels, layout: Layout) -> Matrix | None:
    """Read --noise as an n x 1 matrix of standard deviations, if it was given."""
    if given is None:
        return None
    levels = _parse_levels(given)
    if levels is None:
        return NotNegative(read_column(files, given, "noise", layout))  # type: ignore[arg-type]

    names = [variable.name for variable in layout.variables]
    site_names = [] if set(levels) <= {_ALL_OTHERS, *names} else list_site_names(layout)
    if match_labels(site_names, list(levels)).found:
        return _read_by_site(files, levels, site_names, layout)
    for name, level in levels.items():
        if not 0 <= level < math.inf:
            raise UsageError(f"--noise must be a finite number that is not negative, not {level}")
        if name != _ALL_OTHERS and name not in names:
            raise QdeimError(f"--noise names '{name}', but the variables are {', '.join(names)}")
    by_variable = []
    for name in names:
        found = levels.get(name, levels.get(_ALL_OTHERS))
        if found is None:
            raise QdeimError(f"--noise gives no level for '{name}'; add --noise {name}=NUMBER")
        by_variable.append(found)
    return per_variable("--noise", layout, by_variable)


def _read_by_site(files: Files, levels: dict[str, float], site_names: list[str], layout: Layout) -> Matrix:
    """Make the n x 1 matrix from levels by the labels of sites, and perhaps one for all the others."""
    by_label = {label: level for label, level in levels.items() if label != _ALL_OTHERS}
    if _ALL_OTHERS in levels:
        by_label |= dict.fromkeys(match_labels(site_names, list(by_label)).absent, levels[_ALL_OTHERS])
    return NotNegative(read_column(files, by_label, "noise", layout))  # type: ignore[arg-type]


def _parse_levels(given: NoiseLevels) -> dict[str, float] | None:
    """Parse numbers and VARIABLE=NUMBER into levels by variable. Return None if a file or an array was given."""
    if isinstance(given, Mapping) and not hasattr(given, "data_vars"):
        return {str(name): float(level) for name, level in given.items()}
    if isinstance(given, int | float):
        return {_ALL_OTHERS: float(given)}
    words = [given] if isinstance(given, str) else given
    if not isinstance(words, list | tuple) or not all(isinstance(word, str) for word in words):
        return None

    levels = {}
    for word in words:
        name, _, number = str(word).rpartition("=")
        try:
            levels[name] = float(number)
        except ValueError:
            if len(words) == 1:
                return None  # it is a path
            listed = " and ".join(map(str, words))
            raise UsageError(f"--noise cannot be {listed}; give numbers, VARIABLE=NUMBER, or one file") from None
    return levels
