import numpy as np
import pytest
from scipy import sparse

from qdeim_cli import QdeimError
from qdeim_cli.engine.matrix import Dense, Sparse
from qdeim_cli.engine.sweep import Engine
from qdeim_cli.linalg.inner_product import IDENTITY, Image, MassMatrix, RowWeights
from tests.bases import gaussian

ROWS = 40
WEIGHTS = np.linspace(0.5, 2, ROWS)
MASS = sparse.diags_array([1.0, 4.0, 1.0], offsets=[-3, 0, 3], shape=(ROWS, ROWS))
CASES = {
    "identity": (IDENTITY, np.eye(ROWS)),
    "weights": (RowWeights(Dense(WEIGHTS[:, None])), np.diag(WEIGHTS)),
    "mass": (MassMatrix(Sparse(MASS, "mass")), MASS.toarray()),
}


@pytest.mark.parametrize("case", CASES)
def test_every_case_acts_as_its_dense_matrix(rng, case):
    inner, dense = CASES[case]
    fields = gaussian(rng, (ROWS, 3), True)
    np.testing.assert_allclose(inner.times(Engine(1 << 20, 1), Dense(fields)).read_rows(slice(0, ROWS)), dense @ fields)
    np.testing.assert_allclose(inner.diagonal(np.array([5, 0])), dense.diagonal()[[5, 0]])

    gram = 0
    for rows in (slice(0, 17), slice(17, ROWS)):
        left, right = inner.gram_factors(Image(rows, 2 * fields[rows], Dense(fields), lambda values: 2 * values))
        gram = gram + left.conj().T @ right
    np.testing.assert_allclose(gram, 4 * fields.conj().T @ dense @ fields)

    root = inner.root(np.ones(ROWS, bool))
    whitened = root.apply(fields.T).T
    np.testing.assert_allclose(whitened.conj().T @ whitened, gram / 4)
    np.testing.assert_allclose(root.solve(whitened), fields)


def test_only_a_diagonal_has_a_root_that_acts_row_by_row():
    ones = Dense(np.ones((ROWS, 1)))
    np.testing.assert_allclose(CASES["weights"][0].whiten(ones).take(np.array([3]))[0], np.sqrt(WEIGHTS[3]))
    with pytest.raises(QdeimError, match="not a mass matrix"):
        CASES["mass"][0].whiten(ones)
