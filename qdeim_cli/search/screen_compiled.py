"""The screen in 16-bit integers, through _kernel.c."""

import math

import numpy as np

from ..engine.matrix import Array
from . import kernel
from .screens import HEADER_WORDS, Program, RoundedDirections, Screen

_UNIT = 32767  # the integer that stands for 1


class CompiledScreen(Screen):
    """Packs each row's unit vector, with two entries to a word. `path` names the instruction set."""

    lanes = 32
    noise = 6e-5

    def __init__(self, path: str) -> None:
        self._path = kernel.PATHS.index(path)

    def words(self, reals: int) -> int:
        return HEADER_WORDS + (reals + 1) // 2

    def row_error(self, reals: int) -> float:
        return 0.501 * math.sqrt(reals) / _UNIT

    def round_directions(self, directions: Array) -> RoundedDirections:
        count, reals = directions.shape
        integers = np.rint(directions * _UNIT)
        stored = np.zeros((count, reals + reals % 2), np.int16)  # whole words
        stored[:, :reals] = integers
        return RoundedDirections(stored, integers / _UNIT)

    def pack(self, values: Array, first_row: int, tiles: Array) -> None:
        kernel.compiled.pack(self._path, values, values.shape[1], first_row, tiles)

    def scores(self, tiles: Array, program: Program) -> Array:
        return self._run(tiles, program, cut=0, rows=np.empty(0))

    def above(self, tiles: Array, program: Program, cut: float) -> tuple[Array, Array]:
        rows = np.empty((len(tiles) * self.lanes, tiles.shape[1]), np.int32)
        scores = self._run(tiles, program, cut, rows)
        return scores, rows[: len(scores)]

    def _run(self, tiles: Array, program: Program, cut: float, rows: Array) -> Array:
        """Return every score if `rows` is empty. Else return those above the cut, and put their rows there."""
        scores = np.empty(len(tiles) * self.lanes, np.float32)
        count = kernel.compiled.score(
            self._path,
            np.ascontiguousarray(tiles),
            tiles.shape[1],
            program.directions,
            program.table,
            b"" if program.slopes is None else program.slopes,
            program.is_complex,
            cut,
            scores,
            rows,
        )
        return scores[:count]
