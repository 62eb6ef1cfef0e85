"""Tables that are read in pieces: the compiled parser must agree with the careful one, and both with the truth."""

import random
import subprocess
import sys
import warnings
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from qdeim_cli import QdeimError
from qdeim_cli.formats.tables import careful, compiled, parser

from .test_tables import SEEDS, Read, damage, same
from .test_text import SPELLINGS

pytestmark = pytest.mark.usefixtures("qdeim")

STYLES = {
    "commas": {},
    "tabs": {"sep": "\t"},
    "spaces": {"sep": " ", "na_rep": "NA"},
    "decimal-commas": {"sep": ";", "decimal": ","},
    "quoted": {"quoting": 1},
    "windows": {"lineterminator": "\r\n", "na_rep": "#N/A", "encoding": "utf-16"},
    "trailing-separator": {"lineterminator": ",\n"},
    "blank-lines": {"lineterminator": "\n\n"},
    "gzip": {"compression": "gzip"},
}


def use_compiled_parser(patch, piece_size, wide=False):
    patch.setattr(compiled, "_MANY_COLUMNS", 1 if wide else 1000)
    patch.setattr(parser, "_BYTES_THAT_REPAY_IMPORT", 0)
    patch.setattr(compiled, "_FEWEST_BYTES_IN_A_COLUMN", 0)
    patch.setattr(parser, "_piece_size", lambda *arguments: piece_size)


@pytest.fixture(params=["narrow", "wide"])
def compiled_only(monkeypatch, request):
    use_compiled_parser(monkeypatch, 2000, wide=request.param == "wide")
    monkeypatch.delattr(careful.CarefulParser, "parse")


def outcome(text, **settings):
    """Everything that a user could see of a table."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            table = Read(text, **settings)
        except QdeimError as error:
            return str(error)
    return repr((table.values.tolist(), table.beside, table.units, [str(each.message) for each in caught]))


def assert_parsers_agree(text, piece_sizes, **settings):
    expected = outcome(text, **settings)
    for size, wide in product(piece_sizes, [False, True]):
        with pytest.MonkeyPatch.context() as patch:
            use_compiled_parser(patch, size, wide)
            assert outcome(text, **settings) == expected, (text, size, wide)


@pytest.mark.parametrize("style", STYLES)
def test_the_compiled_parser_reads_every_digit(compiled_only, rng, style):
    values = rng.standard_normal((300, 4)) * 10.0 ** rng.integers(-300, 300, (300, 4))
    values[rng.random(values.shape) < 0.1] = np.nan
    values[70] = np.nan
    hours = pd.date_range("2024-02-27", periods=300, freq="h", name="time")
    pd.DataFrame(values, hours, list("abcd")).to_csv("table", date_format="%Y-%m-%dT%H:%M", **STYLES[style])
    table = Read()
    same(table.values, values)
    assert table.dates == list(hours)


@pytest.mark.parametrize("form", ["%.17g %.17g %.17g", "%26.17e%26.17e%26.17e  ", "\t%.17g\t\t%.17g \t%.17g"])
def test_the_compiled_parser_reads_aligned_columns(compiled_only, rng, form):
    values = rng.standard_normal((200, 3))
    np.savetxt("table", values, form)
    same(Read().values, values)


@pytest.mark.parametrize("labels", [["a", "b c", "Å"], ["007", "12", "3"], ["007", "b", "3"]])
def test_a_long_table_in_many_pieces(monkeypatch, rng, labels):
    use_compiled_parser(monkeypatch, 300)
    index = pd.MultiIndex.from_product([pd.date_range("2024", periods=60), labels], names=["date", "site"])
    readings = pd.Series(rng.standard_normal(180), index, name="level").sample(170, random_state=0)
    table = Read(readings.to_csv(), sites="site")
    assert table.beside["label"] == list(readings.index.unique("site"))
    same(table.values, readings.unstack()[table.beside["label"]])


@pytest.mark.parametrize("heading", ["", "name"])
def test_many_labels_are_kept_unless_one_repeats(compiled_only, heading):
    labels = [f"gauge{number}" for number in range(1500)]
    text = f"{heading},a,b\n" + "".join(f"{label},1.5,2\n" for label in labels)
    assert Read(text).beside["label"] == labels
    with warnings.catch_warnings(action="ignore"):
        assert "label" not in Read(text + "gauge7,1.5,2\n").beside


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_the_parsers_agree_on_every_spelling(spelling):
    assert_parsers_agree(SPELLINGS[spelling], [1, 1000])


ODD_FIELDS = [
    *("", " ", "NA", " NA", "null", "nan", "nan()", "-nan(ind)", "inf", "-Infinity", "1e999", "1e-999", "-0", "+1"),
    *("1e", "0x10", "1_0", "1d2", "2i", "true", "\u22121", "1 2", "1.5.", "1,5", ".", "#N/A", "#DIV/0!", "3 # so"),
    *("% so", "! so", "// so", "word", '"4"', ' "4"', '"4', '4"', '"two\nlines"', '"a, b"', "\n", "\n\n", "\ufeff5"),
    *("a\xa0b", "\x1a", "'"),
]


@pytest.mark.parametrize(
    ("separator", "header", "row"),
    [(",", "", "1.5|2|3"), (",", "date|a|notes\n", "2024-01-{day:02}|2|ok"), (" ", "a|b\n", "row{day}|2.5|3")],
)
def test_the_parsers_agree_on_odd_fields(separator, header, row):
    for field in ODD_FIELDS:
        for place in (0, 2):
            rows = [row.format(day=day).split("|") for day in range(1, 9)]
            rows[5][place] = field
            text = header + "".join("|".join(fields) + "\n" for fields in rows)
            assert_parsers_agree(text.replace("|", separator), [20])


@pytest.mark.parametrize("seed", range(len(SEEDS)))
def test_the_parsers_agree_on_damaged_tables(seed):
    chance = random.Random(seed)
    settings = {"sites": "site", "variable": "wind"} if SEEDS[seed].startswith("site") else {}
    for _ in range(30):
        assert_parsers_agree(damage(SEEDS[seed], chance), [chance.choice([1, 1000])], **settings)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("2024-01-01,1,x2", "line 404 has 'x2' in column 3"),
        ("2024-01-01,1", "line 404 has 2 values"),
        (",,", "line 404 is an empty row"),
        ("2024-02-30,1,2", "line 404 has '2024-02-30'"),
    ],
)
@pytest.mark.parametrize("piece_size", [1, 500])
@pytest.mark.filterwarnings("ignore:.*times repeat")
def test_an_error_far_down_names_its_line(monkeypatch, line, cause, piece_size):
    use_compiled_parser(monkeypatch, piece_size)
    rows = "2024-01-01,1,2\n" * 200
    with pytest.raises(QdeimError, match=cause):
        Read(f"date,a,b\n{rows}\n# a comment\n{rows}{line}\n{rows}")


def test_only_a_big_table_imports_arrow_and_none_imports_pandas():
    program = (
        "import sys, qdeim_cli\n"
        "for name in ('small', 'big'):\n"
        "    qdeim_cli.pod(name, rank=1)\n"
        "    print('pyarrow' in sys.modules, 'pandas' in sys.modules)"
    )
    Path("small").write_text("date,a,b\n2024-01-01,1,2\n2024-01-02,3,5\n")
    days = pd.date_range("2000", periods=1000, name="date")
    pd.DataFrame(np.full((1000, 20), 1 / 3), days).to_csv("big")
    printed = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True).stdout
    assert printed.splitlines() == ["False False", "True False"]
