"""Opens a model with given indices, and snapshots to try them on. Shared by `project`, `bound`, `compare`, `reduce`."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from ..approximation.interpolation import Interpolant
from ..engine.blocks import Block
from ..engine.matrix import Matrix
from ..errors import QdeimError
from ..fields.indices import read_indices
from ..fields.inputs import Source
from ..fields.snapshots import Reading, read_field
from ..linalg.geometry import Geometry
from ..model.cycles import at_dates
from ..model.evaluation import interpolant_of, measure_basis
from ..model.model import Model
from ..model.stored import open_model
from .options import Sources
from .session import Session


class ModelAndSnapshots(NamedTuple):
    model: Model
    snapshots: Matrix | None


def open_with_snapshots(
    run: Session, basis: Source, rank: int | None, snapshots: Sources | None, reading: Reading
) -> ModelAndSnapshots:
    """Open a model, and snapshots in its order. A bare basis takes their layout.

    The snapshots are not staged, since that depends on the order of the sweep.
    """
    model = open_model(run.files, basis, rank)
    if snapshots is None:
        return ModelAndSnapshots(model.staged(run.engine), None)

    field = read_field(run.files, snapshots, reading, like=None if model.is_bare else model.layout)
    _require_same_rows(field.matrix, model.basis)
    model = at_dates(model, field.layout, field.matrix.name)
    layout = field.layout if model.is_bare else model.layout.with_series_of(field.layout)
    if field.matrix.storage.costly:
        run.engine.slab(field.matrix)  # the ranks' rows follow the chunks of the first matrix that asks
    return ModelAndSnapshots(replace(model, layout=layout).staged(run.engine), field.matrix)


def _require_same_rows(snapshots: Matrix, basis: Matrix) -> None:
    rows, count = snapshots.shape
    wanted = basis.shape[0]
    if rows != wanted:
        hint = "--snapshot-axis 0 may be meant" if count == wanted else "check --snapshot-axis"
        raise QdeimError(f"{snapshots.name}: has {rows} rows, but the basis {basis.name} has {wanted}; {hint}")


def check_basis(run: Session, model: Model, watch: Callable[[Block], None] | None = None) -> Geometry:
    """Measure the basis, and warn if it is not orthonormal. `watch` sees each block of W^(1/2) U."""
    geometry = measure_basis(run.engine, model, watch)
    run.warn(model.basis.name, geometry.warning(weighted=model.inner.is_weighted))
    return geometry


def sample_basis(
    run: Session,
    model: Model,
    indices: Source,
    one_based: bool,
    watch: Callable[[Block], None] | None = None,
    may_estimate: bool = False,
) -> Interpolant:
    """Read the indices, and the basis at those rows. With `may_estimate`, they need not determine the modes."""
    basis = model.basis
    modes = basis.shape[1]
    name, ids = read_indices(run.files, indices, "indices", basis, model.layout, one_based)
    fewest = 1 if may_estimate else modes
    if len(ids) < fewest:
        remedy = f"use its first columns with --rank {len(ids)}" if len(ids) else "run `qdeim select` on it"
        raise QdeimError(f"{name}: has {len(ids)} indices, too few for the {modes} modes of {basis.name}; {remedy}")
    interpolant = interpolant_of(run.engine, model, ids, check_basis(run, model, watch))
    if not may_estimate:
        interpolant.require_regular(f"{basis.name} at {name}")
    return interpolant
