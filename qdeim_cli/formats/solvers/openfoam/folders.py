"""What the folders and files of a case are called. It imports little, since every input is asked if it is a case.

A case that ran in parallel has a folder `processorN` for each rank, until reconstructPar *joins* their steps. In a
*collated* case several ranks share a folder `processorsN`.
"""

import os
import re
from typing import NamedTuple

from ....errors import QdeimError

MARKERS = (".foam", ".OpenFOAM")  # the suffixes of the empty file that stands for a case
_TIME = re.compile(r"-?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_PROCESSOR = re.compile(r"processor\d+")
_COLLATED = re.compile(r"processors\d+(_\d+-\d+)?")


class CaseParts(NamedTuple):
    folders: list[str]  # whose rows are stacked: the case itself, or its processors
    unjoined_steps: int  # that are left out, since only the processors have them


def is_openfoam(path: str, is_folder: bool, head: bytes) -> bool:
    """Tell whether an input is a case, or one of its files."""
    if is_folder:
        return any(_list_subfolders(path, pattern) for pattern in (_TIME, _PROCESSOR, _COLLATED))
    if str(path).endswith(MARKERS):
        return True
    return b"FoamFile" in head and re.search(rb"(?m)^\s*FoamFile\s*[{/]", head) is not None


def list_times(*folders: str) -> list[str]:
    """List the names of the time folders in any of these, in numeric order."""
    names = {name for folder in folders for name in _list_subfolders(folder, _TIME)}
    return sorted(names, key=lambda name: (float(name), name))


def find_parts(case: str) -> CaseParts:
    """Decide whether a case is read from its own time folders or from its processors'."""
    processors = [os.path.join(case, name) for name in _list_subfolders(case, _PROCESSOR)]
    collated = [os.path.join(case, name) for name in _list_subfolders(case, _COLLATED)]
    joined_times = list_times(case)
    unjoined_times = set(list_times(*processors, *collated)) - set(joined_times)
    # A case that ran in parallel keeps its initial time at the top, which does not make it a joined case.
    if len(joined_times) > 1 or not unjoined_times:
        return CaseParts([case], len(unjoined_times))
    if not processors:
        raise QdeimError(f"{collated[0]}: collated files are not read; join them with reconstructPar")

    by_rank = [os.path.join(case, f"processor{rank}") for rank in range(len(processors))]
    for folder in by_rank:
        if folder not in processors:
            raise QdeimError(f"{folder}: is missing, though later processors are there; restore it")
    return CaseParts(by_rank, unjoined_steps=0)


def find_file(path: str) -> str | None:
    """Find the regular file of this name, which may be gzipped."""
    for candidate in (path, f"{path}.gz"):
        if os.path.isfile(candidate):
            return candidate
    return None


def _list_subfolders(folder: str, pattern: re.Pattern[str]) -> list[str]:
    return [name for name in os.listdir(folder) if pattern.fullmatch(name) and os.path.isdir(f"{folder}/{name}")]
