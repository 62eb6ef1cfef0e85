"""Every option, with every method and without the input that it acts on: it has an effect, warns, or is refused."""

import inspect
import warnings

import numpy as np
import pytest
import xarray as xr
from scipy import sparse

import qdeim_cli as qdeim
from qdeim_cli.errors import ConstantNotMet, UsageError
from qdeim_cli.selection.methods import METHODS

EFFECT, WARNING, REFUSAL = "has an effect", "warns", "is refused"
ROWS, MODES = 24, 4
_RNG = np.random.default_rng(5)
SNAPSHOTS = _RNG.standard_normal((ROWS, 9)) * _RNG.uniform(0.1, 1, (ROWS, 1))
COLUMN = _RNG.uniform(0.1, 3, ROWS)
INDICES = [1, 5, 9, 14]


@pytest.fixture(scope="module")
def model():
    """A model of two variables on one line of sites."""
    variables = {"u": (("x", "time"), SNAPSHOTS[:12]), "v": (("x", "time"), SNAPSHOTS[12:])}
    return qdeim.pod(xr.Dataset(variables, {"x": np.arange(12.0)}), MODES, variables=["u", "v"], center=True)


def figures_of(result):
    """Return what a run found, without its time and without the keys that only repeat an option."""
    if hasattr(result, "results"):
        return [figures_of(line) for line in result.results]
    left_out = ("seconds", "passes", "seed", "max_constant", "maps", "model")
    return {key: value for key, value in vars(result).items() if key not in left_out}


def observe(function, base, option):
    """Run with and without the option, and tell what it did. None means nothing at all."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", qdeim.QdeimWarning)
        before = repr(figures_of(function(**base)))
        assert not any("no effect" in str(warning.message) for warning in caught)
        try:
            after = repr(figures_of(function(**base | option)))
        except UsageError:
            return REFUSAL
        except ConstantNotMet:
            return EFFECT
    if any("no effect" in str(warning.message) for warning in caught):
        assert after == before
        return WARNING
    return EFFECT if after != before else None


# Each option of a selection, with the methods that it acts on.
ALL = set(METHODS)
SELECTING = {
    "rank": ({"rank": 3}, ALL),
    "weights": ({"weights": COLUMN**4}, ALL),
    "points": ({"points": 5}, ALL),
    "keep": ({"keep": [2, 3]}, ALL),
    "exclude": ({"exclude": np.arange(6, ROWS)}, ALL),
    "seed": ({"seed": 3}, {"qdeimr", "random"}),
    "window": ({"window": 12}, {"qdeimr"}),
    "sampling": ({"sampling": "largest"}, {"qdeimr"}),
    "on_reject": ({"on_reject": "continue"}, {"qdeimr"}),
    "searches": ({"searches": 9}, {"qdeimr"}),
    "noise": ({"noise": 0.3}, {"minerror"}),
    "min_distance": ({"min_distance": 3}, {"minerror"}),
    "costs": ({"costs": COLUMN}, {"minerror"}),
    "budget": ({"costs": COLUMN, "budget": 2}, {"minerror"}),
    "by_site": ({"by_site": True}, {"minerror"}),
}
_NOT_SELECTING = {"basis", "method", "output", "table", "interpolation", "plot", "coordinates", "grid"}


def threshold_for(method, name):
    """Give Q-DEIMr a threshold that draws can meet. --on-reject needs one at which many are rejected."""
    if method != "qdeimr":
        return {}
    return {"max_constant": 3.5 if name == "on_reject" else 4}


def test_the_table_has_every_option_of_select():
    tested_apart = {"one_based", "max_constant", "target_error", "target_rmse", "memory", "threads"}
    assert set(inspect.signature(qdeim.select).parameters) == {*SELECTING, *_NOT_SELECTING, *tested_apart}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", [*SELECTING, "one_based", "max_constant"])
def test_select(model, name, method):
    others = {"one_based": ({"one_based": True}, ALL), "max_constant": ({"max_constant": 1.01}, ALL)}
    option, acts_on = (SELECTING | others)[name]
    otherwise = WARNING if name == "seed" else REFUSAL
    base = {"basis": model, "method": method, **threshold_for(method, name)}
    assert observe(qdeim.select, base, option) == (EFFECT if method in acts_on else otherwise)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", [name for name in SELECTING if name != "costs"] + ["max_constant"])
def test_compare(model, name, method):
    others = {
        "max_constant": ({"max_constant": 1.01}, {"qdeimr"}),
        "noise": ({"noise": 0.3}, ALL),  # it enters every method's validated error
    }
    option, acts_on = (SELECTING | others)[name]
    otherwise = REFUSAL if name in ("min_distance", "budget", "by_site") else WARNING
    base = {"basis": model, "methods": method, **threshold_for(method, name)}
    assert observe(qdeim.compare, base, option) == (EFFECT if method in acts_on else otherwise)


@pytest.mark.parametrize("method", METHODS)
def test_cur(method):
    base = {"matrix": SNAPSHOTS, "rank": 3}
    if method == "minerror":
        assert observe(qdeim.cur, base, {"method": method}) == REFUSAL
    else:
        expected = EFFECT if METHODS[method].seeded else WARNING
        assert observe(qdeim.cur, base | {"method": method}, {"seed": 3}) == expected


@pytest.mark.parametrize("mark", [-9999, 0])
def test_a_fill_value_in_a_sparse_matrix_is_not_taken_for_data(mark):
    snapshots = SNAPSHOTS.copy()
    snapshots[3] = mark
    with pytest.raises(qdeim.QdeimError, match="--missing cannot mask"):
        qdeim.pod(sparse.csr_array(snapshots), 2, missing=mark)
    without_marks = qdeim.pod(sparse.csr_array(SNAPSHOTS), 2, missing=mark)
    assert without_marks.singular_values == pytest.approx(np.linalg.svd(SNAPSHOTS, compute_uv=False))


def list_situations(model):
    """Name each way to call a function, as the function and its arguments."""
    basis = model.basis
    sampled = {"basis": basis, "indices": INDICES}
    operator = {"state_basis": basis, "operators": {"A": np.diag(COLUMN)}}
    return {
        "pod": (qdeim.pod, {"snapshots": SNAPSHOTS, "rank": 4}),
        "pod randomized": (qdeim.pod, {"snapshots": SNAPSHOTS, "rank": 4, "method": "randomized"}),
        "pod of models": (qdeim.pod, {"snapshots": [model, model], "rank": 4}),
        "largest draws": (qdeim.select, {"basis": basis, "method": "qdeimr", "sampling": "largest"}),
        "compare": (qdeim.compare, {"basis": model, "snapshots": SNAPSHOTS}),
        "compare alone": (qdeim.compare, {"basis": model}),
        "compare sensors": (qdeim.compare, {"basis": model, "methods": "minerror", "ranks": [2]}),
        "project": (qdeim.project, sampled | {"snapshots": SNAPSHOTS}),
        "project values": (qdeim.project, sampled | {"values": SNAPSHOTS[INDICES]}),
        "project alone": (qdeim.project, sampled | {"interpolation": "M.npy"}),
        "bound": (qdeim.bound, sampled | {"snapshots": SNAPSHOTS}),
        "bound alone": (qdeim.bound, sampled),
        "bound by shape": (qdeim.bound, {"rows": 9, "rank": 2}),
        "matrix": (qdeim.interpolation_matrix, sampled),
        "reduce": (qdeim.reduce, operator),
        "reduce input": (qdeim.reduce, {"state_basis": basis, "inputs": {"B": SNAPSHOTS}}),
        "reduce term": (qdeim.reduce, sampled | {"state_basis": basis}),
        "reduce left": (qdeim.reduce, operator | {"left": basis}),
        "reduce left term": (qdeim.reduce, operator | sampled | {"left": basis}),
    }


VALUES = {
    "seed": 3,
    "searches": 3,
    "energy": 0.3,
    "rtol": 0.9,
    "center": True,
    "standardize": "row",
    "nonzeros": True,
    "points": 5,
    "rank": 3,
    "basis_rank": 3,
    "one_based": True,
    "noise": 0.3,
    "dtype": "single",
    "slice": "1:",
    "missing": [0.0, 1.0],
    "gaps": "drop",
    "variables": ["u"],
    "snapshot_axis": 0,
    "sites": "name",
    "mean": COLUMN,
    "weights": COLUMN,
    "basis_mean": COLUMN,
    "basis_weights": COLUMN,
    "pattern": np.eye(ROWS),
    "indices": INDICES,
}
READING = "variables snapshot_axis slice missing gaps sites"
TABLE = [
    ("pod", EFFECT, "rank energy rtol center standardize mean weights dtype slice snapshot_axis"),
    ("pod", WARNING, "seed sites"),
    ("pod", REFUSAL, "variables"),
    ("pod randomized", EFFECT, "rank energy rtol center standardize mean weights dtype slice snapshot_axis"),
    ("pod of models", EFFECT, "rank energy rtol dtype"),
    ("pod of models", WARNING, "variables snapshot_axis missing sites nonzeros"),
    ("pod of models", REFUSAL, "slice gaps standardize"),
    ("largest draws", WARNING, "seed searches"),
    ("compare", EFFECT, "mean weights noise slice"),
    ("compare alone", WARNING, f"mean one_based {READING}"),
    ("compare sensors", WARNING, "points"),
    ("project", EFFECT, "rank one_based dtype slice mean weights"),
    ("project values", EFFECT, "rank one_based dtype slice mean weights"),
    ("project alone", EFFECT, "rank one_based weights"),
    ("project alone", WARNING, f"mean dtype {READING}"),
    ("bound", EFFECT, "rank one_based slice mean weights"),
    ("bound alone", EFFECT, "rank one_based weights"),
    ("bound alone", WARNING, f"mean {READING}"),
    ("bound by shape", WARNING, f"indices mean weights one_based {READING}"),
    ("matrix", EFFECT, "rank one_based weights"),
    ("reduce", EFFECT, "rank mean weights"),
    ("reduce", WARNING, "basis_rank one_based"),
    ("reduce", REFUSAL, "basis_mean basis_weights pattern indices"),
    ("reduce input", EFFECT, "rank weights"),
    ("reduce input", WARNING, "mean"),
    ("reduce term", EFFECT, "rank basis_rank one_based mean weights basis_mean basis_weights pattern"),
    ("reduce left", WARNING, "weights"),
    ("reduce left term", EFFECT, "weights"),
]


@pytest.mark.parametrize(
    ("situation", "name", "expected"),
    [(situation, name, expected) for situation, expected, names in TABLE for name in names.split()],
)
def test_options_in_each_situation(model, tmp_path, monkeypatch, situation, name, expected):
    monkeypatch.chdir(tmp_path)
    function, base = list_situations(model)[situation]
    assert observe(function, base, {name: VALUES[name]}) == expected
