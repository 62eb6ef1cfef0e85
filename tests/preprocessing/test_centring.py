import math

import numpy as np

from qdeim_cli.engine.matrix import Dense
from qdeim_cli.preprocessing.centring import MeanSnapshot, centre_rows, share_of_correction
from qdeim_cli.preprocessing.offset import Offset


def test_centring_leaves_no_trace_of_a_large_mean(rng):
    values = 1e9 + rng.standard_normal((5, 999))
    rough = values[:, 0]
    by_rows = centre_rows(values).values
    by_snapshots = MeanSnapshot(rough, share_of_correction(values.T, rough, 999)).centre(values.T).T
    for anomalies in (by_rows, by_snapshots):
        assert max(abs(math.fsum(row)) for row in anomalies) < 1e-11
        np.testing.assert_allclose(anomalies - anomalies[:, :1], values - values[:, :1], atol=1e-14)


def test_a_complex_offset_makes_real_snapshots_complex(rng):
    snapshots = rng.standard_normal((6, 4))
    mean = 1j * rng.standard_normal((6, 1))
    anomalies = Offset(Dense(mean)).anomalies(Dense(snapshots))
    assert anomalies.dtype == anomalies.stored_dtype == np.dtype(complex)
    np.testing.assert_array_equal(anomalies.read(slice(1, 5), slice(2, 4)), (snapshots - mean)[1:5, 2:])
