"""What every route finds, and the small SVD that turns a Gram matrix into it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..engine.matrix import Array
from ..errors import QdeimError
from ..linalg.dense import EPS, adjoint, column_squares, gram_factor
from .tall import Census, Tall

_SCALE_FLOOR = 1e-9  # columns of rounding noise can be nearly parallel, so they must not be scaled up in full
_SIGN_LEVEL = 0.61  # not 1 or 1/2, where the entries of symmetric modes would tie


class Measured(NamedTuple):
    """A rotation V, and the Gram matrix of A V as a sweep rounded it."""

    rotation: Array
    gram: Array


@dataclass(frozen=True)
class Images:
    """A times its right singular vectors, as the product of `tall` and `mixing`.

    `tall` is A itself, or a much narrower product with A that a sweep has kept.
    """

    tall: Tall
    mixing: Array
    measured: Measured | None = None


@dataclass(frozen=True)
class Spectrum:
    """Singular values of A in descending order, all or the leading ones, with their vectors."""

    sigma: Array
    errors: Array  # what rounding may have done to each, in absolute terms
    vectors: Array  # the right singular vectors, as columns
    images: Images
    census: Census
    total: float  # the sum of all sigma^2
    is_whole: bool  # the values that are not listed are zero to rounding


class SmallSvd(NamedTuple):
    """The singular values of A V, its right singular vectors, and how far rounding may have moved each sigma^2."""

    sigma: Array
    turn: Array
    exposure: Array

    @property
    def errors(self) -> Array:
        """How far rounding may have moved each sigma."""
        divisors = 2 * self.sigma + np.sqrt(self.exposure)
        return np.asarray(np.divide(self.exposure, divisors, out=np.zeros_like(self.sigma), where=self.exposure > 0))


def factor_gram(tall: Tall, gram: Array) -> SmallSvd:
    """Find the SVD of A V from its Gram matrix. Small values keep their accuracy if its columns are near orthogonal."""
    with tall.engine.dense_work(len(gram)):
        factor, norms, coupling = gram_factor(gram, _SCALE_FLOOR)
        _, sigma, turn = np.linalg.svd(factor)
    if not sigma[0] > 0:
        raise rank_zero(tall)
    turn = adjoint(turn)
    # Rounding perturbs the scaled Gram matrix by eps times its norm.
    return SmallSvd(sigma, turn, EPS * coupling * column_squares(norms[:, None] * turn))


def rank_zero(tall: Tall) -> QdeimError:
    state = "equal, so centring leaves nothing" if tall.is_centred else "zero or missing"
    return QdeimError(f"{tall.matrix.name}: the snapshots are all {state}; they have rank 0")


def standard_phases(vectors: Array) -> Array:
    """Find, for each column, the factor that makes its first large entry real and positive."""
    sizes = np.abs(vectors)
    places = np.argmax(sizes >= _SIGN_LEVEL * sizes.max(axis=0), axis=0)
    leading = vectors[places, np.arange(vectors.shape[1])]
    return np.asarray(leading.conj() / np.abs(leading))
