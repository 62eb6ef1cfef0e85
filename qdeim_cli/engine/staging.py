"""To *stage* a matrix that is costly to read is to copy it once, in its own precision and order, to a plain store."""

from typing import NamedTuple, Protocol

from .blocks import block_rows, chunk_row_fits, reads_short_runs
from .matrix import Array, Matrix, divide_up, length, split, whole_units
from .resources import MIB
from .store import PanelStore, Staged, Store, fits_in_memory, has_scratch_room
from .sweep import Engine, concatenate

_TILE_BYTES = 8 * MIB
_ENOUGH_TILES = 16  # to keep the threads busy
_LEAST_PANEL_ROWS = 64
# Decoding a chunk may draw on the interpreter's allowance, so that small budgets can read ordinary files.
_DECODING_ALLOWANCE = 48 * MIB
_COLUMN_PIECE_ROWS = 1 << 16


class Sink(Protocol):
    """Takes the rows of a matrix in any order, from any thread."""

    def write(self, start: int, values: Array) -> None: ...


class _TileShape(NamedTuple):
    """How many rows and columns are copied at a time."""

    height: int
    width: int


def stage(engine: Engine, matrix: Matrix, reread: bool = True) -> Matrix:
    """Return the matrix in a form fit for sweeps. Without `reread`, copy it only if sweeps cannot read it directly."""
    storage = matrix.storage
    if not storage.costly:
        return matrix
    decoding_bytes = 3 * storage.chunk_bytes
    if decoding_bytes > _DECODING_ALLOWANCE:
        engine.require(decoding_bytes, f"{matrix.name}: decoding one chunk")
    copy_pays = reread and _has_room(engine, matrix)
    reads_directly = chunk_row_fits(matrix, engine.memory) and not copy_pays
    any_rank_reads_directly = engine.team.combine(reads_directly, max)
    if any_rank_reads_directly:
        return matrix
    return _copy(engine, matrix)


def stage_for_many_sweeps(engine: Engine, matrix: Matrix) -> Matrix:
    """Do as `stage` does, and also copy a plain file in which a block of rows is thousands of short reads."""
    if matrix.storage.costly or not reads_short_runs(matrix):
        return stage(engine, matrix)
    all_ranks_have_room = engine.team.combine(_has_room(engine, matrix), min)
    if all_ranks_have_room:
        return _copy(engine, matrix)
    return matrix


def _has_room(engine: Engine, matrix: Matrix) -> bool:
    """Tell whether a copy of this rank's slab fits in memory or in scratch space."""
    size = length(engine.slab(matrix)) * matrix.stored_row_bytes
    return fits_in_memory(engine, size) or has_scratch_room(size)


def _choose_tile(matrix: Matrix, memory: int) -> _TileShape:
    """Size a tile to hold whole chunks, so that none is decoded twice."""
    storage = matrix.storage
    rows, columns = matrix.shape
    itemsize = matrix.stored_dtype.itemsize
    wanted = max(1, min(memory // 8, _TILE_BYTES) // itemsize)  # counted in values, as `most` is

    # With a chunk for each snapshot, one row of chunks is the whole matrix.
    chunks_are_low = storage.chunk_rows <= max(wanted // columns, rows // _ENOUGH_TILES)
    if chunks_are_low and not storage.is_plain_by_column and chunk_row_fits(matrix, memory):
        return _TileShape(whole_units(wanted // columns, storage.chunk_rows), columns)

    # Start from one chunk, or as much of it as is affordable. Grow it downwards first, and then sideways.
    most = max(1, memory // 8 // itemsize, storage.chunk_bytes)
    width = min(storage.chunk_columns, columns)
    height = min(storage.chunk_rows, max(1, most // width))
    full_height = height * divide_up(rows, height)
    height = whole_units(min(full_height, wanted // width), height)
    return _TileShape(height, whole_units(wanted // height, width))


def _create_store(engine: Engine, matrix: Matrix, tile: _TileShape) -> Store:
    """Make a store that the tiles fill in long runs."""
    rows, columns = matrix.shape
    tiles_are_whole_rows = tile.width >= columns and not matrix.storage.by_column
    if columns == 1 or tiles_are_whole_rows:
        return Store(engine, matrix, columns, matrix.stored_dtype)
    height = min(block_rows(matrix.stored_row_bytes, engine.memory, _LEAST_PANEL_ROWS), rows)
    if tile.height < rows:
        height = _even_part(tile.height, height)
    return PanelStore(engine, matrix, height)


def _even_part(whole: int, wanted: int) -> int:
    """Find a divisor of `whole` close below `wanted`, so that no panel is split between two tiles."""
    if whole <= wanted:
        return whole
    for part in range(wanted, wanted // 2, -1):
        if whole % part == 0:
            return part
    return wanted


def _copy(engine: Engine, matrix: Matrix) -> Matrix:
    """Copy this rank's slab to a store, tile by tile, and return the matrix that reads from there."""
    slab = engine.slab(matrix)
    count = matrix.shape[1]
    tile = _choose_tile(matrix, engine.memory)
    store = _create_store(engine, matrix, tile)

    def copy_tile(box: tuple[slice, slice]) -> int:
        rows, columns = box
        values = matrix.read_stored(rows, columns)
        store.write(rows.start, values, columns.start)
        return values.size

    boxes = ((rows, columns) for columns in split(slice(0, count), tile.width) for rows in split(slab, tile.height))
    tile_bytes = min(tile.height, length(slab)) * min(tile.width, count) * matrix.stored_dtype.itemsize
    worker_bytes = 2 * tile_bytes + 2 * matrix.storage.chunk_bytes
    with engine.progress("Decoding", length(slab) * count) as advance:
        for done in engine.map(copy_tile, boxes, worker_bytes):
            advance(done)
    engine.passes += 1
    return Staged(matrix, store)


def copy_column(engine: Engine, column: Matrix, sink: Sink) -> None:
    """Write this rank's rows of a matrix with one column or a few, NaN included."""
    for rows in split(engine.slab(column), _COLUMN_PIECE_ROWS // column.shape[1]):
        sink.write(rows.start, column.read_rows(rows))


def copy_to_every_rank(engine: Engine, matrix: Matrix) -> Matrix:
    """Give each rank a whole copy of a matrix, of which each can read only its own slab."""
    if engine.team.size == 1:
        return matrix
    rows, columns = matrix.shape
    copy = Store(engine.alone(), matrix, columns, matrix.dtype)
    copy.precision = matrix.precision
    slab = engine.slab(matrix)
    step = max(1, min(engine.memory // 16, _TILE_BYTES) // matrix.row_bytes)
    for piece in split(slice(0, rows), step):
        own = slice(max(piece.start, slab.start), min(piece.stop, slab.stop))
        part = (matrix.read_rows(own),) if own.start < own.stop else None
        (values,) = engine.team.combine(part, concatenate)
        copy.write(piece.start, values)
    return copy
