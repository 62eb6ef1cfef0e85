"""ParaView's `.series`: a list in JSON of the files that hold a run's steps, with their times."""

import json
import math
import os
from typing import NamedTuple

from ...engine.matrix import Array
from ...errors import QdeimError
from ..address import Address
from ..catalogue import STEP_FORMATS, Probe, imported
from ..entry import reading
from ..files import Files
from .renumbering import StepMesh
from .run import FieldSpec, Run


class _ListedStep(NamedTuple):
    path: str
    time: float  # NaN if it has none


class FileSeries(Run):
    """A run whose steps are runs of one step. One that cannot be opened is an error only if it is read."""

    format = "ParaView series"

    def __init__(self, path: str, files: Files) -> None:
        super().__init__(path, files)
        with reading(path):
            self._steps = _list_steps(path)
        self._runs: dict[int, Run] = {}
        self._errors: dict[int, QdeimError] = {}
        self._specs: dict[str, FieldSpec] = {}
        self._step_fields: dict[int, dict[str, FieldSpec]] = {}
        for step in range(len(self._steps)):
            try:
                self._open_step(step)
            except QdeimError as error:
                self._errors[step] = error
        if not self._runs:
            raise self._errors.get(0, QdeimError(f"{path}: lists no steps"))

    def read_times(self) -> list[float]:
        return [step.time for step in self._steps]

    def name_step(self, step: int) -> str:
        return self._steps[step].path

    def find_first_step(self) -> int:
        return min(self._runs)

    def describe_fields(self) -> dict[str, FieldSpec]:
        return self._specs

    def read_step(self, name: str, step: int) -> Array | None:
        if step in self._errors:
            raise self._errors[step]
        spec = self._step_fields[step].get(name)
        if spec is None or spec.location != self._specs[name].location:
            return None
        return self._runs[step].read_step(name, 0)

    def has_positions(self, location: str) -> bool:
        return self._runs[self.find_first_step()].has_positions(location)

    def read_positions(self, location: str) -> Array:
        return self._runs[self.find_first_step()].read_positions(location)

    def open_mesh(self, location: str, step: int) -> StepMesh | None:
        return self._runs[step].open_mesh(location, 0) if step in self._runs else None

    def _open_step(self, step: int) -> None:
        path = self._steps[step].path
        self.files.opened(Address(path))
        with reading(path):
            run = _open_run(path, self.files)
            if len(run.read_times()) != 1:
                raise QdeimError(f"{path}: holds several steps, but {self.path} lists it as one; name it instead")
            self._step_fields[step] = run.describe_fields()
        self._runs[step] = run
        for name, spec in self._step_fields[step].items():
            self._specs.setdefault(name, spec)


def _list_steps(path: str) -> list[_ListedStep]:
    with open(path, "rb") as stream:
        listed = json.load(stream)["files"]
    steps = []
    for item in listed:
        name = item["name"].replace("\\", "/")  # it may have been written on Windows
        if "\0" in name:
            raise ValueError("a file's name has a null character")
        steps.append(_ListedStep(os.path.join(os.path.dirname(str(path)), name), float(item.get("time", math.nan))))
    return steps


def _open_run(path: str, files: Files) -> Run:
    """Open a listed file. It cannot be another series, so there is no cycle."""
    if not os.path.isfile(path):
        raise QdeimError(f"{path}: no such file; restore it, or leave its step out with --slice")
    probe = Probe(path)
    for file_format in STEP_FORMATS:
        if file_format.recognises(probe):
            run: Run = imported(file_format.reader)(path, files)
            if run.accepts():
                return run
    raise QdeimError(f"{path}: is not a VTK or mesh file of one step; name the series' files by a pattern instead")
