import numpy as np
import pytest
import xarray as xr

from qdeim_cli.engine.orders import ByRows, BySnapshots
from qdeim_cli.fields.layout import Layout, Variable
from qdeim_cli.jobs.session import session
from qdeim_cli.results.maps import describe_maps
from qdeim_cli.results.result import HeldResult, open_result

LAYOUT = Layout((Variable("u", ("y", "x"), (3, 4), named=True), Variable("p", ("x",), (4,), named=True)))


@pytest.mark.parametrize("by_snapshots", [False, True])
def test_a_file_and_memory_get_the_same_result(qdeim, rng, by_snapshots):
    values = {"fields": rng.standard_normal((16, 5)), "deviations": rng.random((16, 5))}
    with session() as run:
        order = BySnapshots(run.engine, 5, 5) if by_snapshots else ByRows(run.engine, 5)
        result = describe_maps(LAYOUT, order, np.dtype(float), is_uncertain=True)
        held = HeldResult(result, values, run.engine.team)
        for sinks in (held.sinks, open_result(result, run.outputs.field("maps.nc", "approximation"))):
            for name, sink in sinks.items():
                order.write(sink, 0, slice(0, 5), values[name])

    np.testing.assert_array_equal(held.array("fields"), values["fields"])
    for dataset in (held.contents().to_xarray(), xr.load_dataset("maps.nc")):
        np.testing.assert_array_equal(dataset["u"], values["fields"][:12].T.reshape(5, 3, 4))
        np.testing.assert_array_equal(dataset["p_std"], values["deviations"][12:].T)
