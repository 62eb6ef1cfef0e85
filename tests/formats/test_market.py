"""Matrix Market files: as SciPy writes them, as people do, and damaged."""

from pathlib import Path

import numpy as np
import pytest
import scipy.io
from scipy import sparse

from qdeim_cli import QdeimError

from .test_reading import read

pytestmark = pytest.mark.usefixtures("qdeim")

TEXT = "%%MatrixMarket matrix coordinate real general\n% a comment\n3 2 3\n1 1 1.5\n2 2 2.5\n3 1 325\n"


def read_text(text):
    Path("m.mtx").write_bytes(text.encode())
    return read("m.mtx")


@pytest.mark.parametrize("storage", [np.array, sparse.coo_array])
@pytest.mark.parametrize("kind", [int, float, complex])
@pytest.mark.parametrize("symmetry", ["general", "symmetric", "skew-symmetric", "hermitian"])
def test_every_kind_of_matrix(rng, storage, kind, symmetry):
    values = rng.integers(-3, 4, (5, 5)).astype(kind)
    if kind is complex:
        values += 1j * rng.standard_normal((5, 5))
    mirrored = {"general": 0, "symmetric": values.T, "skew-symmetric": -values.T, "hermitian": values.T.conj()}
    values = values + mirrored[symmetry]
    scipy.io.mmwrite("m.mtx", storage(values), symmetry=symmetry)
    np.testing.assert_array_equal(read("m.mtx"), values)


@pytest.mark.parametrize("storage", [np.array, sparse.coo_array])
def test_a_file_of_many_pieces(rng, storage):
    values = rng.standard_normal((9000, 5))
    scipy.io.mmwrite("m.mtx", storage(values))
    np.testing.assert_array_equal(read("m.mtx", memory="8M"), values)


@pytest.mark.parametrize(
    "text",
    [
        TEXT[1:],
        "\ufeff\n " + TEXT.upper(),
        TEXT.replace("%%", "%% "),
        TEXT.rstrip(),
        TEXT.rstrip() + " ",
        TEXT.replace("\n", "\r\n")[:-1],
        TEXT.replace("\n", "\n\n"),
        TEXT.replace("325", "3.25D+02"),
    ],
)
def test_other_spellings(text):
    np.testing.assert_array_equal(read_text(text), [[1.5, 0], [0, 2.5], [325, 0]])


def test_a_pattern_and_a_matrix_of_zeros():
    banner = "%%MatrixMarket matrix coordinate pattern symmetric\n"
    np.testing.assert_array_equal(read_text(banner + "2 2 2\n1 1\n2 1\n"), [[1, 1], [1, 0]])
    np.testing.assert_array_equal(read_text(banner + "2 2 0\n"), np.zeros((2, 2)))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("325\n", "3.25e-", "line 6 has '3.25e-'"),
        ("2.5", "2,5", "line 5 has '2,5'"),
        ("2.5", "2\0005", "line 5"),
        ("3 1 325\n", "", "lists 2 values, but its header calls for 3"),
        ("3 1 325", "3 3 325", "line 6 has the index 3"),
        ("2 2 2.5", "0 2 2.5", "line 5 has the index 0"),
        ("real", "complex", "line 4 has 3 numbers, but the banner calls for 4"),
        ("general", "symmetric", "is square"),
        ("3 2 3", "3 2", "line 3 must give"),
    ],
)
def test_damage_is_named(old, new, message):
    with pytest.raises(QdeimError, match=message):
        read_text(TEXT.replace(old, new))
