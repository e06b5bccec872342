import numpy as np
import pytest
from helpers import allow_warnings
from hypothesis import given
from hypothesis import strategies as st

from gpopinf import InputError, ModelWarning
from gpopinf.reading.observations.reading import read_source
from gpopinf.reading.parsing.yaml_files import read_yaml
from gpopinf.settings import ReadSettings


@pytest.fixture
def read(tmp_path):
    def reader(text, encoding="utf-8", **settings):
        (tmp_path / "table.csv").write_bytes(text.encode(encoding))
        return read_source(tmp_path / "table.csv", ReadSettings(**settings), "table.csv")

    return reader


@given(
    values=st.lists(st.tuples(st.floats(-900, 900), st.none() | st.floats(-900, 900)), min_size=3, max_size=8),
    dialect=st.sampled_from([(",", "."), (", ", "."), (";", ","), (";", "."), ("\t", "."), ("   ", ".")]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    preamble=st.sampled_from([[], ["# a comment, with a comma"], ["Résultats du 3 mai", ""]]),
    header=st.sampled_from([("time", "a", "b"), (" Time ", " A", "B ")]),
    missing=st.sampled_from(["NA", "nan", "#N/A"]),
)
def test_every_spelling_gives_the_same_values(
    tmp_path_factory, values, dialect, encoding, newline, preamble, header, missing
):
    rows = [(float(k), *pair) for k, pair in enumerate([(1.5, 2.25), *values])]
    cells = [[missing if value is None else repr(value).replace(".", dialect[1]) for value in row] for row in rows]
    lines = [*preamble, *(dialect[0].join(row) for row in [header, *cells])]
    path = tmp_path_factory.mktemp("table") / "table.txt"
    path.write_bytes(newline.join([*lines[:-1], "", lines[-1], ""]).encode(encoding))
    table = read_source(path, ReadSettings(variables="a,b"), "table")
    np.testing.assert_array_equal(np.column_stack([table["time"], table["a"], table["b"]]), np.array(rows, dtype=float))


@pytest.mark.parametrize(
    "dates",
    [
        ("1978-01-09", "1978-01-22"),
        ("09/01/1978", "22/01/1978"),
        ("1/9/78", "1/22/78"),
        ("09.01.1978", "22.01.1978"),
        ("9-Jan-78", "22-Jan-78"),
        ('"January 9, 1978"', '"January 22, 1978"'),
        ("19780109", "19780122"),
        ("1978-01-09T01:00:00+01:00", "1978/01/22 00:00"),
    ],
)
def test_date_spellings(read, dates):
    times = read("date,y\n{},1\n{},2\n".format(*dates))["time"].values
    assert (times == np.array(["1978-01-09", "1978-01-22"], dtype="datetime64[D]")).all()


def test_ambiguous_dates_need_the_option(read):
    text = "date,y\n01/02/2020,1\n01/03/2020,2\n"
    with pytest.raises(InputError, match="--date-order"):
        read(text)
    assert str(read(text, date_order="day-first")["time"].values[1]).startswith("2020-03-01")
    assert str(read(text, date_order="month-first")["time"].values[1]).startswith("2020-01-03")


def test_an_ambiguous_comma_needs_the_option(read):
    text = "t\ty\n0\t1,234\n1\t2,500\n"
    with pytest.raises(InputError, match="--decimal"):
        read(text)
    assert [read(text, decimal=mark)["y"].values[0] for mark in ("comma", "point")] == [1.234, 1234]


@pytest.mark.parametrize(
    "text",
    [
        "# t y\n0 5\n1 6\n",
        "t,y\ns,m\n0,5\n1,6\nSource: a notebook\n",
        ",t,y\n0,0,5\n1,1,6\n",
        '"t" "y"\n"1" 0 5\n"2" 1 6\n',
        "t,y,\n0,5,\n,,\n1,6,\n",
    ],
)
def test_layouts(read, text):
    table = read(text)
    assert (list(table), table["time"].values.tolist(), table["y"].values.tolist()) == (["y"], [0, 1], [5, 6])


def test_a_table_without_a_header(read):
    assert read("0.0\t1\t2\n0.5\t3\t4\n")["column_3"].values.tolist() == [2, 4]


def test_t_is_time_beside_a_temperature(read):
    assert read("T,t\n300,0\n290,1\n")["T"].values.tolist() == [300, 290]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        ("t,y\n", "no rows of numbers"),
        ("t,y,z\n0,1,2\n1,2,3\n2,3", "line 4: 2 cells"),
        ("t,y\n0,l.5\n1,2\n2,3\n3,4\n", "line 2: 'l.5'"),
        ("t,y\nabout 0,1\n1,2\n2,3\n3,4\n", "line 2: 'about 0'"),
        ("t,y\n0,1\n#DIV/0!,2\n2,3\n3,4\n", "line 3: '#DIV/0!'"),
        pytest.param(  # the reader subtracts the values before it refuses them
            "t,y\n0,1\n1,inf\n",
            "infinite",
            marks=pytest.mark.filterwarnings("ignore:invalid value encountered in subtract:RuntimeWarning"),
        ),
        ("t,y\n0,1\n,2\n2,3\n", "line 3: the row has no time"),
        ("t,y,t\n0,1,2\n1,2,3\n", "two columns named 't'"),
        ("year,week,y\n2000,1,5\n2000,2,6\n", "--time"),
        ("a,b\n3,1\n2,5\n4,4\n", "--time"),
    ],
)
@allow_warnings("'t' is taken as time, although it is out of order")  # false: a time is only unreadable
def test_bad_tables(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


@pytest.mark.parametrize(
    ("text", "encoding", "message"),
    [
        ("t,y,site\n0,1,a\n1,2,b\n", "utf-8", "'site' holds no numbers"),
        ("t,y\n0,1\n1,-999\n", "utf-8", "-999"),
        ("t,température\n0,1\n1,2\n", "cp1252", "--encoding"),
        ("x,y\n0,1\n1,2\n", "utf-8", "taken as time"),
    ],
)
def test_a_guess_is_never_silent(read, text, encoding, message):
    with pytest.warns(ModelWarning, match=message):
        read(text, encoding)


def test_yaml_scalars(tmp_path):
    (tmp_path / "a.yaml").write_text(
        "\ufeffa: 1e-3\nNO: NO\nday: 2020-01-02\ntimes: 0:10:11\nn: 010\n", encoding="utf-8"
    )
    assert read_yaml(tmp_path / "a.yaml") == {
        "a": 0.001,
        "NO": "NO",
        "day": "2020-01-02",
        "times": "0:10:11",
        "n": 10,
    }


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a: 1\na: 2\n", "line 2.*given twice"),
        ("a: !!python/object/apply:os.getcwd []\n", "not valid YAML"),
        ("- a\n", "should hold settings"),
        (
            "a0: &a0 [x]\n" + "".join(f"a{k + 1}: &a{k + 1} [*a{k}, *a{k}, *a{k}]\n" for k in range(20)),
            "expands",
        ),
    ],
)
def test_bad_yaml(tmp_path, text, message):
    (tmp_path / "a.yaml").write_text(text)
    with pytest.raises(InputError, match=message):
        read_yaml(tmp_path / "a.yaml")
