"""A solver's file whose fields need not share their steps or their sites."""

from abc import abstractmethod
from functools import cached_property

from ...errors import QdeimError
from ..entry import Container, Entry, reading
from ..lookup import listing
from .run import Run


class FieldRuns(Container):
    """Each field is a `Run` of its own, so one that cannot be read does not stand in the way of the others."""

    @abstractmethod
    def runs(self) -> dict[str, Run]:
        """By the solver's names. Making them reads no values."""

    @cached_property
    def _runs(self) -> dict[str, Run]:
        return self.runs()

    def names(self) -> list[str]:
        return list(self._runs)

    def entries(self) -> list[Entry]:
        found, errors = [], []
        for name, run in self._runs.items():
            try:
                with reading(self.path):
                    found += run.entries()
            except QdeimError as error:
                errors.append((name, error))
        for name, cause in errors:
            if not found:
                raise cause
            self.files.warn_once(self.path, f"left out the field '{name}': {cause}")
        return found

    def find(self, name: str) -> list[Entry]:
        if not name and len(self._runs) > 1:
            raise QdeimError(f"{self.path}: holds several fields; choose with --variable from {listing(self.names())}")
        return [entry for field, run in self._runs.items() if name in ("", field) for entry in run.entries()]
