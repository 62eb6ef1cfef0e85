"""The steps of a VTK run: those that a `.pvd` collection lists, or the single one of any other file."""

import math
from collections import Counter, defaultdict
from typing import NamedTuple

from ...address import by_numbers
from .file import VtkFile


class VtkStep(NamedTuple):
    time: float  # NaN if it has none
    paths: list[str]  # a file for each dataset


class _ListedFile(NamedTuple):
    part: str
    path: str


def list_collection_steps(collection: VtkFile) -> list[VtkStep]:
    """Group a collection's files into steps.

    The parts of one time are one step. A part that comes again, as after a restart, belongs to another.
    """
    repeats: Counter[tuple[object, ...]] = Counter()
    files_of_step: dict[tuple[float | None, int], list[_ListedFile]] = defaultdict(list)
    for dataset in collection.body.iter("DataSet"):
        time = float(dataset.attrib["timestep"]) if dataset.get("timestep") else None
        part = dataset.get("part", "0")
        key = (time, part, dataset.get("group"))
        repeats[key] += 1
        path = collection.resolve_path(dataset.attrib["file"])
        files_of_step[time, repeats[key]].append(_ListedFile(part, path))

    steps = []
    for (time, _), files in files_of_step.items():
        files.sort(key=lambda file: by_numbers(file.part))
        steps.append(VtkStep(math.nan if time is None else time, [file.path for file in files]))
    return steps


def read_own_time(file: VtkFile) -> float:
    """Read the time in a file's field data, or else in that of its first piece. Return NaN if neither has one."""
    candidates = [file]
    sources = file.list_sources()
    if sources:
        candidates.append(VtkFile(sources[0]))
    for candidate in candidates:
        for array in candidate.body.iterfind("FieldData/*"):
            if array.get("Name") in ("TimeValue", "TIME") and int(array.get("NumberOfTuples", 1)) == 1:
                return float(candidate.read_values(array, 1)[0])
    return math.nan
