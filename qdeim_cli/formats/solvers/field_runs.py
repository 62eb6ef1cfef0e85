"""A solver's file whose fields need not share their steps or their sites."""

from abc import abstractmethod
from functools import cached_property

from ...errors import QdeimError
from ..entry import Container, Entry, reading
from .run import Run, ambiguous_field_error


class FieldRuns(Container):
    """A file in which each field is a `Run` of its own, so that an unreadable one does not block the others."""

    @abstractmethod
    def make_runs(self) -> dict[str, Run]:
        """Make a run for each field, under the solver's name for it. Read no values."""

    @cached_property
    def _runs(self) -> dict[str, Run]:
        return self.make_runs()

    def names(self) -> list[str]:
        return list(self._runs)

    def entries(self) -> list[Entry]:
        """List the fields that can be read, and warn of the others. If none can, raise the first one's error."""
        entries = []
        errors = {}
        for name, run in self._runs.items():
            try:
                with reading(self.path):
                    entries += run.entries()
            except QdeimError as error:
                errors[name] = error
        if errors and not entries:
            raise next(iter(errors.values()))
        for name, cause in errors.items():
            self.files.warn_once(self.path, f"left out the field '{name}': {cause}")
        return entries

    def find(self, name: str) -> list[Entry]:
        if name:
            return list(self._runs[name].entries()) if name in self._runs else []
        if len(self._runs) > 1:
            raise ambiguous_field_error(self)
        return [entry for run in self._runs.values() for entry in run.entries()]
