"""Tables that name sites by label or by position."""

import numpy as np
import pytest

from qdeim_cli.fields.layout import Layout, Variable
from qdeim_cli.fields.site_tables import SiteFinder, find_disagreement
from qdeim_cli.formats.entry import held


class CountedLabel(str):
    """Counts its comparisons, so that quadratic work shows without a clock."""

    comparisons = 0
    __hash__ = str.__hash__

    def __eq__(self, other):
        CountedLabel.comparisons += 1
        return str.__eq__(self, other)


def two_variables_at(labels):
    names = held("name", np.array(labels, object), ("station",))
    variables = [Variable(name, ("station",), (len(labels),), {}, lambda: [names], named=True) for name in "uv"]
    return Layout(tuple(variables))


def find_by_label(layout, records):
    return SiteFinder(engine=None, basis=None, layout=layout, barred=None, warn=pytest.fail).find_rows("table", records)


def test_a_label_stands_for_every_variable_unless_one_is_named():
    layout = two_variables_at(["a", "=b", "c"])
    assert find_by_label(layout, {"label": ["c", "'=b", "c"]}).tolist() == [2, 5, 1, 4]
    assert find_by_label(layout, {"label": ["c", "a"], "variable": ["v", ""]}).tolist() == [5, 0, 3]
    assert find_by_label(layout, {"remark": ["c"]}) is None


def test_labels_are_found_in_linear_time(monkeypatch):
    count = 500
    layout = two_variables_at([CountedLabel(f"s{number}") for number in range(count)])
    monkeypatch.setattr(CountedLabel, "comparisons", 0)
    rows = find_by_label(layout, {"label": [f"s{number}" for number in range(count)], "variable": ["u"] * count})
    assert rows.tolist() == list(range(count))
    assert CountedLabel.comparisons < 10 * count


@pytest.mark.parametrize(
    ("records", "expected"),
    [
        ({"label": ["7", "a"], "variable": ["u", "v"]}, None),
        ({"label": ["007", "a"]}, None),
        ({"label": ["007", "a"], "variable": ["u", "u"]}, "variable"),
        ({"label": ["a", "007"], "variable": ["u", "v"]}, "name"),
    ],
)
def test_a_table_is_checked_against_its_indices(records, expected):
    assert find_disagreement("table", two_variables_at(["a", "007"]), records, np.array([1, 2])) == expected
