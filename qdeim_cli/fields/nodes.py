"""Read `--coordinates`: the positions of the nodes of a mesh that the snapshots do not describe themselves."""

from ..engine.matrix import Matrix
from ..errors import QdeimError
from ..formats.files import Files
from .axes import as_matrix
from .inputs import Source, find_only_array, open_sources

_SPACE_DIMENSIONS = 3


def read_nodes(files: Files, source: Source, rows: int, for_plot: bool = False) -> Matrix:
    """Open the positions as a matrix with a row for each node and a column for each of x, y and z.

    The file may hold its transpose. The basis's `rows` may run through the nodes several times, once for each
    component, so row i lies at node i modulo their number. A plot can show no more than three dimensions.
    """
    inputs = open_sources(files, source, "coordinates", plain=True)
    name, entry = find_only_array(inputs, "coordinates")
    is_transposed = len(entry.shape) == 2 and entry.shape[0] <= _SPACE_DIMENSIONS < entry.shape[1]
    nodes = as_matrix(name, entry, (0,) if is_transposed else None)
    count, dimensions = nodes.shape
    if rows % count != 0 or (for_plot and dimensions > _SPACE_DIMENSIONS):
        raise QdeimError(f"{name}: has shape {entry.shape}, but coordinates must be {rows} x 1, 2 or 3")
    return nodes
