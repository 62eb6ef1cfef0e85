"""A polyMesh: points, faces as lists of points, and the cell on either side of each face."""

import os

import numpy as np

from ....engine.matrix import Array
from ...entry import reading
from ...files import Files
from ..run import cell_centres
from .syntax import parsed, scan, stored


class Mesh:
    def __init__(self, folders: list[str], files: Files) -> None:
        """Each file comes from the first of the `folders` that has it."""
        self.files = files
        self.paths = {
            name: next(filter(None, (stored(os.path.join(folder, "polyMesh", name)) for folder in folders)), "")
            for name in ("points", "faces", "owner", "neighbour")
        }
        self.exists = all(self.paths.values())

    def count(self, location: str) -> int:
        if location == "point":
            return len(self._list("points"))
        neighbour = self._neighbour()
        if location == "face":
            return len(neighbour)
        owner = self._list("owner")
        if (cells := int(max(owner.max(initial=-1), neighbour.max(initial=-1))) + 1) > len(owner):
            raise ValueError("its mesh has more cells than faces")
        return cells

    def positions(self, location: str) -> Array:
        """sites x 3. The faces are the internal ones, which come first."""
        points = self._list("points")
        if location == "point":
            return points
        (vertices, ends), neighbour = self._faces(), self._neighbour()
        sizes = np.diff(ends, prepend=0)
        if location == "face":
            return cell_centres(points, vertices, ends)[: len(neighbour)]
        if (sizes < 0).any() or sizes.sum() != len(vertices) or ((vertices < 0) | (vertices >= len(points))).any():
            raise ValueError("its faces do not fit its points")
        self.files.require_room(self.paths["faces"], 64 * len(vertices), "the mesh is read whole")
        cells = self.count("cell")
        owners, neighbours = np.repeat(self._list("owner"), sizes), np.repeat(neighbour, sizes[: len(neighbour)])
        # A vertex lies on several of a cell's faces, and counts once.
        pairs = np.concatenate([side * len(points) + vertices[: len(side)] for side in (owners, neighbours)])
        pairs.sort()
        cell, vertex = np.divmod(pairs[np.diff(pairs, prepend=-1) != 0], len(points))
        return cell_centres(points, vertex, np.cumsum(np.bincount(cell, minlength=cells)))

    def _list(self, name: str) -> Array:
        with reading(path := self.paths[name]):
            scanner = scan(path, self.files)
            values = scanner.numbers("scalar", 3) if name == "points" else scanner.numbers("label")[:, 0]
            self.files.require_room(path, 8 * values.size, "the mesh is read whole")
            return values.astype(float if name == "points" else np.int64)

    def _neighbour(self) -> Array:
        cells = self._list("neighbour")
        return cells[cells >= 0]  # old versions give each boundary face -1

    def _faces(self) -> tuple[Array, Array]:
        """The vertices of all faces, and where each face's end."""
        with reading(path := self.paths["faces"]):
            scanner = scan(path, self.files)
            if "Compact" in scanner.header.get("class", ""):
                starts, vertices = (scanner.numbers("label")[:, 0] for _ in range(2))
                if len(starts) + len(vertices) > scanner.capacity:
                    raise ValueError("it cannot hold so many faces")
                return vertices.astype(np.int64), starts[1:].astype(np.int64)
            count = scanner.count() or 0
            scanner.expect("(")
            if scanner.binary:
                faces = [scanner.numbers("label")[: scanner.capacity, 0] for _ in range(count)]
                return np.concatenate(faces, dtype=np.int64), np.cumsum(list(map(len, faces)))
            # Each face is `size(vertices)`: mark the opening brackets, and the sizes stand before the marks.
            numbers = parsed(scanner.list_text(nested=True).replace(b"(", b" -1 "), np.dtype(np.int64))
            marks = np.flatnonzero(numbers == -1)
            sizes = numbers[marks - 1]
            if not np.array_equal(np.diff(marks, append=len(numbers) + 1) - 2, sizes):
                raise ValueError("its faces do not have the sizes that they claim")
            return np.delete(numbers, np.concatenate([marks - 1, marks])), np.cumsum(sizes)
