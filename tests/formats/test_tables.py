"""Tables whose columns have meanings: times, stations, coordinates and labels."""

import random
import re
import tracemalloc
import warnings
from contextlib import contextmanager, suppress
from datetime import UTC, datetime, timedelta, timezone
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from qdeim_cli import QdeimError, QdeimWarning
from qdeim_cli.formats.detect import open_container
from qdeim_cli.formats.entry import whole
from qdeim_cli.formats.lookup import look_up
from qdeim_cli.jobs.session import session

pytestmark = [pytest.mark.usefixtures("qdeim"), pytest.mark.filterwarnings("error")]
same = np.testing.assert_array_equal

DAYS = pd.date_range("2024-01-11", periods=4, name="date")
HOURS = pd.date_range("2024-01-13 10:30", periods=4, freq="7h", name="time")
VALUES = np.array([[1.5, np.nan, np.nan], [2.25, 4.0, np.nan], [np.nan, np.nan, np.nan], [-3.0, 0.5, np.nan]])
LONG = "site,date,lat,lon,rain (mm),wind\nb,2024-01-02,5,6,1.5,7\n007,2024-01-02,1,2,,8\nb,2024-01-01,5,6,2.5,9\n"


@contextmanager
def opened(text=None, **settings):
    if text is not None:
        Path("table").write_bytes(text if isinstance(text, bytes) else text.encode())
    with session("8M") as run:
        container = open_container("table", run.files)
        vars(container).update(settings)
        yield container


class Read:
    """A table as qdeim reads it: its entry, its values, and the values and units of its companions."""

    def __init__(self, text=None, variable="", **settings):
        with opened(text, **settings) as container:
            (self.entry,) = look_up(container, "", variable)
            self.values = whole(self.entry)
            beside = self.entry.companions() if self.entry.companions else []
            self.beside = {each.name: whole(each).tolist() for each in beside}
            self.units = {each.name: each.attributes.get("units") for each in beside}

    @property
    def dates(self):
        unit, origin = self.units["time"].split(" since ")
        return list(pd.Timestamp(origin) + pd.to_timedelta(self.beside["time"], unit))


@pytest.mark.parametrize("labels", [["a", "b c", "007"], ["1234", "5678", "9"], ["0", "1", "2"]])
@pytest.mark.parametrize("index", [DAYS, HOURS, DAYS.rename(None), HOURS[:1]])
@pytest.mark.parametrize(
    "style", [{}, {"sep": "\t"}, {"sep": ";", "decimal": ","}, {"sep": " ", "na_rep": "NA"}, {"quoting": 1}]
)
def test_dated_tables_as_pandas_writes_them(labels, index, style):
    frame = pd.DataFrame(VALUES[: len(index)], index, labels)
    table = Read(frame.to_csv(**style))
    same(table.values, frame)
    assert (table.dates, table.beside["label"]) == (list(index), labels)
    assert (table.entry.dimensions, table.entry.snapshot_axes) == (("time", "station"), (0,))


@pytest.mark.parametrize(
    ("header", "spelling"),
    [
        ("when", "%d/%m/%Y %H:%M"),
        ("when", "%m/%d/%y %I:%M %p"),
        ("when", "%d.%m.%Y %H:%M:%S"),
        ("when", "%Y%m%dT%H%M"),
        ("when", "%d-%b-%Y %H:%M"),
        ("when", '"%B %d, %Y %H:%M"'),
        ("when", "%Y/%m/%d %H:%M:%S.%fZ"),
        ("date,time", "%Y-%m-%d,%H:%M"),
        ("Yr,Mo,Dy,Hr,Mn", "%y,%m,%d,%H,%M"),
        ("#YY,MM,DD,hh,mm", "%Y,%m,%d,%H,%M"),
    ],
)
def test_spellings_of_dates(header, spelling):
    table = Read(f"{header},a,b\n" + "".join(f"{moment:{spelling}},1.5,{at}\n" for at, moment in enumerate(HOURS)))
    assert table.dates == list(HOURS)
    same(table.values, [[1.5, at] for at in range(4)])


@pytest.mark.parametrize(
    ("text", "labels", "first"),
    [
        ("time a b\n2024-01-01 06:00 1 2\n2024-01-02 06:00 3 4\n", "ab", "2024-01-01 06:00"),
        ("date,a,b\n20240101,1,2\n20240102,3,4\n", "ab", "2024-01-01"),
        ("a,b,month\n1,2,2024-01\n3,4,2024-02\n", "ab", "2024-01-01"),
        ('"a" "b"\n"2024-01-01" 1 2\n"2024-01-02" 3 4\n', "ab", "2024-01-01"),
        ("date,T,b\n2024-01-02,1,2\n2024-01-01,3,4\n", "Tb", "2024-01-02"),
        (",7,8\nTIME,MEAN(mm),MEAN(mm)\n2024-01-01T01:00+02:00,1,2\n2024-01-02T01:00Z,3,4\n", "78", "2023-12-31 23:00"),
        ("Saved,2024-05-05\n\ndate,a,b\n,m,m\n2024-01-01,1,2\n2024-01-02,3,4\n", "ab", "2024-01-01"),
        ("2024-01-01,1,2\n2024-01-02,3,4\n", "12", "2024-01-01"),
    ],
)
def test_layouts_of_dated_tables(text, labels, first):
    table = Read(text)
    same(table.values, [[1, 2], [3, 4]])
    assert (table.beside["label"], table.dates[0]) == (list(labels), pd.Timestamp(first))


def test_words_are_left_out_and_a_temperature_is_not():
    with pytest.warns(QdeimWarning, match="column 'sky'"):
        table = Read("date,t [K],sky,u [K]\n2024-01-01,3,rain,2\n2024-01-02,1,sun,4\n")
    same(table.values, [[3, 2], [1, 4]])
    assert table.entry.attributes["units"] == "K"
    same(Read("date,t\n2024-01-01,3\n2024-01-02,1\n").values, [[3], [1]])


@pytest.mark.parametrize("labels", [["1234", "5678", "9"], ["x", "y", "z"]])
@pytest.mark.parametrize("lines", [1, 4, 60])
@pytest.mark.parametrize("separator", ",\t")
def test_a_column_of_numbers_as_time(labels, lines, separator):
    frame = pd.DataFrame(np.resize(VALUES, (lines, 3)), pd.Index(np.arange(lines) / 2, name="t [s]"), labels)
    table = Read(frame.to_csv(sep=separator))
    same(table.values, frame)
    assert table.beside == {"time": list(frame.index), "label": labels}
    assert (table.units["time"], table.entry.snapshot_axes) == ("s", (1,))


def test_units_below_a_header_of_numbers():
    table = Read("time,12,34\ns,K,K\n0,1,2\n1,3,4\n")
    same(table.values, [[1, 2], [3, 4]])
    assert (table.beside["label"], table.entry.attributes["units"]) == (["12", "34"], "K")


def test_doubtful_times_get_a_warning():
    with pytest.warns(QdeimWarning, match="'time' is read as data"):
        same(Read("time,a\n2,5\n1,6\n").values, [[2, 5], [1, 6]])
    with pytest.warns(QdeimWarning, match="plain numbers"):
        same(Read("date,a\n45302,5\n45303,6\n").values, [[5], [6]])
    with pytest.warns(QdeimWarning, match="times repeat"):
        same(Read("date,a\n2024-01-01,5\n2024-01-01,6\n").values, [[5], [6]])


def test_a_long_table_is_what_pandas_pivots():
    table = Read(LONG, "rain", sites="site")
    frame = pd.read_csv("table", dtype={"site": str}, parse_dates=["date"])
    expected = frame.pivot(index="date", columns="site", values="rain (mm)")[["b", "007"]]
    same(table.values, expected)
    assert table.dates == list(expected.index)
    assert [table.beside[name] for name in ("label", "lat", "lon")] == [["b", "007"], [5, 1], [6, 2]]
    assert table.entry.attributes == {"coordinates": "label lat lon", "units": "mm"}
    numbered = Read("t,id,u\n1,02,5\n0,02,6\n0,1,7\n", sites="id")
    same(numbered.values, [[6, 7], [5, np.nan]])
    assert (numbered.entry.name, numbered.beside["label"]) == ("u", ["02", "1"])


@pytest.mark.parametrize("style", [{"sep": ";", "decimal": ","}, {"date_format": "%d %b %Y %H:%M"}])
def test_dates_show_the_separator_of_a_table_with_few_numbers(style):
    index = pd.MultiIndex.from_product([HOURS, ["Ayr", "Bath"]], names=["time", "site"])
    levels = np.arange(8) + 0.25
    table = Read(pd.DataFrame({"quality": "good", "level": levels}, index).to_csv(**style), sites="site")
    same(table.values, levels.reshape(4, 2))
    assert (table.dates, table.beside["label"]) == (list(HOURS), ["Ayr", "Bath"])


@pytest.mark.parametrize(
    ("text", "settings", "cause"),
    [
        ("date,a\n01/02/2024,1\n01/03/2024,2\n", {}, "line 2 has an ambiguous date.*year-month-day"),
        ("date,a\n13/02/2024,1\n02/13/2024,2\n", {}, "line 3 has '02/13/2024'"),
        ("date,a\n2024-02-28,1\n2024-02-30,2\n", {}, "line 3 has '2024-02-30'"),
        ("date,a\n,1\n2024-02-01,2\n2024-02-02,2\n", {}, "line 2 has ''"),
        (",a\n2o24-01-31,1\n2024-02-01,2\n2024-02-02,2\n", {}, "line 2 has '2o24"),
        ("year,month,a\n2024,13,1\n", {}, "line 2 has '2024 13'"),
        ("year,month,a\n2024,1,1\n2024,inf,1\n", {}, "line 3 has '2024 inf'"),
        ("year,month,a\n2024,1,1\n1e308,1,1\n", {}, r"line 3 has '1e\+308 1'"),
        (LONG, {}, "--sites 'site'"),
        (LONG, {"sites": "site"}, r"--variable must pick .*rain \(mm\), wind"),
        (LONG, {"sites": "place"}, "no column 'place'"),
        (LONG + "b,2024-01-02,5,6,0,0\n", {"sites": "site", "variable": "wind"}, "line 5 repeats a time of .*'b'"),
        ("site,u\na,1\n", {"sites": "site"}, "needs a column of dates"),
        ("% x y p (Pa) @ t=0 q (K) @ t=0\n1 2 3 4\n", {}, "--variable must pick p, q"),
    ],
)
def test_refusals(text, settings, cause):
    with pytest.raises(QdeimError, match=cause):
        Read(text, **settings)


@pytest.mark.parametrize(
    ("header", "separator", "units"),
    [
        ("x,y,U,V", ",", {"x": None, "y": None}),
        ("# a title\n# X [mm] Y [mm] U [m/s] V [m/s]", " ", {"X": "mm", "Y": "mm"}),
        ("# x y U V", ",", {"x": None, "y": None}),
        ("x;y;U;V\nm;m;K;K", ";", {"x": "m", "y": "m"}),
        ('"Points:0","Points:1","U","V"', ",", {"Points:0": None, "Points:1": None}),
        ("Lat,Lon,U (K),V (K)", ",", {"Lat": "degrees_north", "Lon": "degrees_east"}),
        ('TITLE="a" VARIABLES="X mm", "Y mm", "U m/s", "V m/s", ZONE I=2, F=POINT', ", ", {"X": "mm", "Y": "mm"}),
        ('VARIABLES = "x"\n"y"\n"U"\n"V"\nZONE T="one"', " ", {"x": None, "y": None}),
    ],
)
def test_coordinates_beside_values(header, separator, units):
    text = f"{header}\n" + "0.5|1|2|3\n4.5|5|6|7\n".replace("|", separator)
    table = Read(text)
    picked = Read(text, "V")
    same(table.values, [[2, 3], [6, 7]])
    same(picked.values, [3, 7])
    assert (table.entry.dimensions, picked.entry.dimensions) == (("site", "column"), ("site",))
    assert (picked.units, table.entry.attributes["coordinates"]) == (units, " ".join(units))
    assert [picked.beside[name] for name in units] == [[0.5, 4.5], [1, 5]]


@pytest.mark.parametrize(
    ("text", "beside"),
    [
        ("name,lat,lon,2020,2021\nA,5,6,1,2\nB,7,8,3,4\n", {"lat": [5, 7], "lon": [6, 8], "label": ["A", "B"]}),
        ("id,x,2024-01-01,2024-01-02\n01,5,1,2\n02,7,3,4\n", {"x": [5, 7], "label": ["01", "02"]}),
        ("Time,x,a,b\n0.1,5,1,2\n0.1,7,3,4\n", {"x": [5, 7]}),
        (",a,b\nA,1,2\nB,3,4\n", {"label": ["A", "B"]}),
        (",a,b\nid,1,2\nage,3,4\n", {"label": ["id", "age"]}),
        ("town,a,b\nAyr,1,2\nBath,3,4\n", {"label": ["Ayr", "Bath"]}),
    ],
)
def test_what_describes_a_site_is_not_data(text, beside):
    table = Read(text)
    same(table.values, [[1, 2], [3, 4]])
    assert table.beside == beside | {"column": text.split()[0].split(",")[-2:]}


@pytest.mark.parametrize("separator", [",", "    "])
def test_comsol(separator):
    names = ["r", "z", *(f"{name} @ t={time}" for time in (0, 0.5) for name in ("d(u,r) (W/(m*K))", "p (Pa)"))]
    text = f"% Model: a.mph\n% {'|'.join(names)}\n1|2|3|4|5|6\n7|8|9|10|11|12\n".replace("|", separator)
    table = Read(text, "d(u,r)")
    same(table.values, [[3, 5], [9, 11]])
    assert table.beside == {"r": [1, 7], "z": [2, 8], "time": [0, 0.5]}
    assert table.entry.attributes["units"] == "W/(m*K)"
    swept = Read(text.replace("t=0.5", "t=0.5, a=1"), "p")
    same(swept.values, [[4, 6], [10, 12]])
    assert "time" not in swept.beside
    with opened() as container:
        assert container.names() == ["d(u,r)", "p"]


def test_a_name_comes_before_a_column_number():
    same(Read("1 2 3\n4 5 6\n", "2").values, [3, 6])
    same(Read("time,2,0\n0,5,6\n1,7,8\n", "2").values, [5, 7])


@pytest.mark.parametrize(("header", "plain"), [("x,y,z", False), ("a,T,y", False), ("x,u,v", True), ("t,a,b", True)])
def test_other_tables_are_bare_matrices(header, plain):
    table = Read(f"{header}\n1,2,3\n4,5,6\n", plain=plain)
    same(table.values, [[1, 2, 3], [4, 5, 6]])
    assert not table.beside


def test_a_few_columns_of_a_large_table_take_little_memory(rng):
    values = rng.integers(0, 9, (3000, 500))
    pd.DataFrame(values, pd.date_range("2000", periods=3000)).to_csv("table")
    Path("table").write_text("date" + Path("table").read_text())
    with opened() as container:
        read = look_up(container, "")[0].load()
        tracemalloc.start()
        some = read((slice(0, 3000), slice(7, 9)))
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    same(some, values[:, 7:9])
    assert peak < values.nbytes / 8


@pytest.mark.parametrize(
    ("text", "records"),
    [
        ("index,variable,lat\n4,sst,1.5\n", {"index": ["4"], "variable": ["sst"], "lat": ["1.5"]}),
        ("label\n007\nBuoy #3\nAyr, UK\n", {"label": ["007", "Buoy #3", "Ayr, UK"]}),
        ("lat;lon\n1,5;2\n3;-4,25\n", {"lat": ["1.5", "3"], "lon": ["2", "-4.25"]}),
        ("# lat lon\n1.5 2\n", {"lat": ["1.5"], "lon": ["2"]}),
        ("My sensors,,\n,label,variable\n0,A,u\n1,B,v\n", {"label": ["A", "B"], "variable": ["u", "v"]}),
        ("New York\nSan Jose\n", {"": ["New York", "San Jose"]}),
        ("label,lat\nA;1,2\nB;2,3\n", {"label": ["A;1", "B;2"], "lat": ["2", "3"]}),
        ("label;lat\nA,1,2;5\nB,3,4;6\n", {"label": ["A,1,2", "B,3,4"], "lat": ["5", "6"]}),
        ("RPT\n", {"": ["RPT"]}),
        *((text, None) for text in ("", "3\n0 # last\n", "1,5;2,5\n", "# rows\n3;0;\n", "A,1\nB,2\n")),
    ],
)
def test_records(text, records):
    with opened(text) as container:
        assert container.records() == records


SEEDS = [
    LONG,
    pd.DataFrame(VALUES, HOURS).to_csv(),
    "Yr Mo Dy a b\n61 1 1 1.5 NaN\n61 1 2 2.5 3\n",
    "date;time;a\n13/01/2024;10:00;1,5\n14/01/2024;11:00;2,5\n",
    "time,12,34\n0,1,\n1,2,3\n",
    "site,t,lat,lon,wind\nA,0,1,2,3\nB,0,4,5,6\n",
    'VARIABLES="X mm", "Y mm", "wind m/s"\n1, 2, 3\n4, 5, 6\n',
    "% Length unit: m\n% x y wind (Pa) @ t=0 wind (Pa) @ t=1\n1 2 3 4\n5 6 7 8i\n",
]


def damage(text, chance):
    """Overwrite one to three short stretches of a text."""
    for _ in range(chance.randint(1, 3)):
        start = chance.randrange(len(text))
        inserted = chance.choice([*',;\t\n" #-:/9x@(²', "", "9e999", "nan"])
        text = text[:start] + inserted + text[start + chance.randrange(4) :]
    return text


def numbers_in(text):
    """Every number that some way to split the text would give."""
    found = set()
    for separators in (r'[\s,;"#]+', r'[\s;"#]+'):
        for field in re.split(separators, text):
            with suppress(ValueError):
                found.add(complex(field.replace(",", ".").replace("i", "j")))
    return found


@pytest.mark.parametrize("seed", range(len(SEEDS)))
def test_damaged_tables_give_their_own_numbers_or_a_clean_refusal(seed):
    chance = random.Random(seed)
    text = SEEDS[seed]
    settings = {"variable": "wind"} if "wind" in text else {}
    if text.startswith("site"):
        settings["sites"] = "site"
    cut_short = [text[:length] for length in range(0, len(text), 2)]
    warnings.simplefilter("ignore", QdeimWarning)
    damaged = [damage(text, chance) for _ in range(60)]
    readable = set()
    for changed in [*cut_short, *damaged]:
        with suppress(QdeimError), opened(changed) as container:
            container.records()
            container.entries()
        for choice in ({}, settings):
            with suppress(QdeimError):
                values = Read(changed, **choice).values
                assert set(values[~np.isnan(values)].tolist()) <= numbers_in(changed), changed
                readable.add(changed)
    assert len(readable.intersection(damaged)) >= 5  # refusing them all would pass the check above


@pytest.mark.parametrize("separator", ",;\t ")
@pytest.mark.parametrize("mark", ["x", "@", "-", ":", "/", "(", "²", "9", ".5", "e2"])
def test_a_mistyped_value_is_read_as_typed_or_named(separator, mark):
    for row, column in np.ndindex(3, 2):
        fields = [["1.5", "2"], ["3", "4.25"], ["5.5", "6"]]
        fields[row][column] += mark
        lines = ["date|a|b", *(f"2024-01-0{day}|{'|'.join(line)}" for day, line in enumerate(fields, 1))]
        text = "\n".join(lines).replace("|", separator)
        try:
            expected = np.array(fields, float)
        except ValueError:
            with pytest.raises(QdeimError, match=f"line {row + 2} has .* in column {column + 2}"):
                Read(text)
        else:
            same(Read(text).values, expected)


@pytest.mark.parametrize(
    "spelling", ["%Y-%m-%d %H:%M:%S.%f", "%-d/%-m/%Y %-I:%M:%S.%f %p", "%a %d %B %Y %H:%M:%S.%f", "%Y%m%dT%H%M%S.%f%z"]
)
def test_dates_of_many_shapes_in_one_column(rng, spelling):
    seconds = np.sort(rng.integers(-(2**33), 2**33, 500)) / 4
    zones = [timezone(timedelta(minutes=30 * int(step))) for step in rng.integers(-20, 20, 500)]
    if "%z" not in spelling:
        zones = [UTC] * 500
    moments = map(datetime.fromtimestamp, seconds, zones)
    table = Read("time;a\n" + "".join(f"{moment:{spelling}};1.5\n" for moment in moments))
    same(table.beside["time"], seconds)


@pytest.mark.parametrize("unit", ["pixel", "Pixels", "pixel/frame", "millimetres", "inches"])
def test_a_unit_that_is_spelt_out(unit):
    found = Read(f"X {unit.split('/')[0]},U {unit},V {unit}\n1.5,2.5,3.5\n2.5,4.5,5.5\n", "U")
    same(found.values, [2.5, 4.5])
    assert found.beside == {"X": [1.5, 2.5]}
    assert found.entry.attributes["units"] == unit


def test_a_column_is_found_by_its_first_word_if_no_other_has_it():
    text = "U furlongs,V mean,V rms,W pixel,W m/s\n1.5,2.5,3.5,4.5,5.5\n"
    with pytest.warns(QdeimWarning, match="took 'U furlongs' for 'U'"):
        same(Read(text, "U").values, [1.5])
    same(Read(text, "W").values, [5.5])
    with pytest.raises(QdeimError, match="it has U furlongs, V mean, V rms"):
        Read(text, "V")
