"""A basis in any unit has the same rows and the same constant."""

import numpy as np
import pytest

from qdeim_cli import bound, pod, project, select
from qdeim_cli.selection.methods import METHODS

pytestmark = pytest.mark.filterwarnings("ignore:.*not orthonormal")

VARIANTS = [{"method": name} for name in METHODS if name != "minerror"] + [
    {"method": "qdeimr", "on_reject": "continue", "searches": 2},
    {"method": "qdeimr", "sampling": "leverage"},
    {"method": "qdeimr", "sampling": "largest"},
]


def constant_of(basis, rows):
    return 1 / np.linalg.svd(basis[rows], compute_uv=False)[-1]


@pytest.mark.parametrize("scale", [1e200, 1e-200])
@pytest.mark.parametrize("limits", [{}, {"keep": [2, 7]}, {"points": 5}], ids=str)
@pytest.mark.parametrize("variant", VARIANTS, ids=str)
def test_every_method(rng, variant, limits, scale):
    basis, _ = np.linalg.qr(rng.standard_normal((20, 4)))
    result = select(basis * scale, **variant, **limits)
    assert result.constant == pytest.approx(constant_of(basis, result.indices))
    assert result.orthonormal is False
    if not result.full_search:
        assert result.indices.tolist() == select(basis, **variant, **limits).indices.tolist()


@pytest.mark.parametrize("scale", [1e200, 1e-200])
def test_sensors(rng, scale):
    snapshots = rng.standard_normal((20, 6))
    plain = select(pod(snapshots), "minerror", points=3, noise=0.1)
    scaled = select(pod(snapshots * scale), "minerror", points=3, noise=0.1 * scale)
    assert scaled.indices.tolist() == plain.indices.tolist()
    assert scaled.expected_error == pytest.approx(plain.expected_error)


@pytest.mark.parametrize("scale", [1, 1e200, 1e-200])
def test_the_constant_of_many_modes(rng, scale):
    basis, _ = np.linalg.qr(rng.standard_normal((200, 130)))
    selected = select(basis * scale)
    expected = pytest.approx(constant_of(basis, selected.indices))
    assert selected.constant == expected
    assert bound(basis * scale, selected.indices).constant == expected
    assert project(basis * scale, selected.indices, basis[:, :2]).constant == expected
