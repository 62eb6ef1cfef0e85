"""What the folders and files of a case are called. It imports little, since every input is asked if it is a case."""

import os
import re

from ....errors import QdeimError

MARKERS = (".foam", ".OpenFOAM")  # the suffixes of the empty file that stands for a case
_TIME = re.compile(r"-?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_PROCESSOR = re.compile(r"processor\d+")
_COLLATED = re.compile(r"processors\d+(_\d+-\d+)?")


def _subfolders(folder: str, pattern: re.Pattern[str]) -> list[str]:
    return [name for name in os.listdir(folder) if pattern.fullmatch(name) and os.path.isdir(f"{folder}/{name}")]


def is_openfoam(path: str, is_folder: bool, head: bytes) -> bool:
    """A case, or one of its files."""
    if is_folder:
        return any(_subfolders(path, pattern) for pattern in (_TIME, _PROCESSOR, _COLLATED))
    return str(path).endswith(MARKERS) or bool(b"FoamFile" in head and re.search(rb"(?m)^\s*FoamFile\s*[{/]", head))


def time_folders(*folders: str) -> list[str]:
    """The names that any of them has, in numeric order."""
    return sorted({name for folder in folders for name in _subfolders(folder, _TIME)}, key=lambda t: (float(t), t))


def parts_of(case: str) -> tuple[list[str], int]:
    """The folders whose rows are stacked, and how many steps are left out since they were never joined.

    A case that ran in parallel keeps its initial time at the top, which does not make it a joined case.
    """
    processors, collated = (
        [os.path.join(case, name) for name in _subfolders(case, pattern)] for pattern in (_PROCESSOR, _COLLATED)
    )
    joined = time_folders(case)
    unjoined = set(time_folders(*processors, *collated)) - set(joined)
    if len(joined) > 1 or not unjoined:
        return [case], len(unjoined)
    if not processors:
        raise QdeimError(f"{collated[0]}: collated files are not read; join them with reconstructPar")
    parts = [os.path.join(case, f"processor{rank}") for rank in range(len(processors))]
    if missing := [part for part in parts if part not in processors]:
        raise QdeimError(f"{missing[0]}: is missing, though later processors are there; restore it")
    return parts, 0
