"""Tables as pandas, R and spreadsheets write them."""

import csv
import io

import numpy as np
import pytest

from dcrm import InputError
from dcrm._batch.table import Table, as_text
from dcrm._files.formats import read_text
from dcrm._files.options import Reading
from dcrm._files.parameters import read_parameters
from dcrm._files.readers.text import read_file

GRID = np.random.default_rng(3).integers(10, 90, (6, 4)) + 0.25
COUNTS = range(6)
NAMES = ["north", "row 2", "a, b", "Run #4", "#5", "two\nlines"]


@pytest.fixture
def read(tmp_path):
    def contents(text, **options):
        (tmp_path / "t.csv").write_bytes(text.encode())
        return read_text(tmp_path / "t.csv", Reading(**options))

    return contents


def values(contents):
    (stored,) = contents.arrays.values()
    return stored.read("values")


def written(rows, delimiter=",", **dialect):
    file = io.StringIO()
    csv.writer(file, delimiter=delimiter, **dialect).writerows(rows)
    return file.getvalue()


def frame(header, *index, delimiter=","):
    rows = [[*labels, *row] for *labels, row in zip(*index, GRID.tolist(), strict=True)]
    text = written([header, *rows] if header else rows, delimiter)
    return text.replace(".", ",") if delimiter == ";" else text


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"])
@pytest.mark.parametrize("text", ["7", "é", "n,p\nJörg,1\n", "½;5 €\n", "1,2\n" * 3000 + "°C"])
def test_short_and_long_files_are_decoded(tmp_path, text, encoding):
    (tmp_path / "t.csv").write_bytes(text.encode(encoding))
    assert read_file(tmp_path / "t.csv") == text


def test_a_file_with_a_zeroed_part_is_refused(read):
    with pytest.raises(InputError, match="binary or damaged"):
        read("1,2,3\n4,5\0\0\0\0\0\0008,9\n")


@pytest.mark.parametrize("delimiter", [",", ";", "\t"])
@pytest.mark.parametrize(
    ("header", "index"),
    [
        (["", 0, 1, 2, 3], [COUNTS]),
        (["", *"pqrs"], [[7, 3, 19, 4, 4, 100]]),
        (["", *"pqrs"], [NAMES]),
        (["step", 0, 1, 2, 3], [range(10, 70, 10)]),
        (["label", 1, 2, 3, 4], [NAMES]),
        (["Row no", "a\nb", "c;d", "e #1", "f,g"], [range(1, 7)]),
        (["", "Unnamed: 0", *"pqrs"], [COUNTS, COUNTS]),
        (["", "", *"pqrs"], [[0, 0, 0, 1, 1, 1], [0, 1, 2] * 2]),
        (["when", *"pqrs", "", ""], [[f"2024-03-0{k} 12:00" for k in range(1, 7)]]),
        (["V1", "V2", "V3", "V4"], [range(1, 7)]),
        (None, [NAMES]),
    ],
)
def test_an_index_that_is_certain_is_left_out(read, header, index, delimiter):
    contents = read(frame(header, *index, delimiter=delimiter))
    np.testing.assert_array_equal(values(contents), GRID)
    assert "the rows" in contents.notes[-1]
    assert not contents.why_sides_unknown


@pytest.mark.parametrize(
    ("header", "index"),
    [
        (None, COUNTS),
        (None, [float(k) for k in range(1, 7)]),
        (None, [3, 0, 5, 1, 2, 4]),
        (None, [2, 3, 7, 11, 12, 40]),
        (["shot", "c1", "c2", "c3", "c4"], [0.5, 0.1, 9, 3, 3, 2]),
        (["probe", "top", "mid", "low", "base"], range(101, 107)),
        (["time", "top", "mid", "low", "base"], [0.25 * k for k in COUNTS]),
    ],
)
def test_an_index_that_may_be_data_is_refused_until_the_shape_settles_it(read, header, index):
    text = frame(header, index)
    with pytest.raises(InputError, match=r"row numbers or data.*--shape 6 4.*--shape 6 5"):
        read(text)
    np.testing.assert_array_equal(values(read(text, shape=(6, 4))), GRID)
    np.testing.assert_array_equal(values(read(text, shape=(6, 5))), np.c_[index, GRID])


def test_labels_that_say_more_than_an_order_are_not_dropped_in_silence(read):
    assert "--size" in read(frame(["", 0.1, 0.3, 0.5, 0.7], COUNTS)).why_sides_unknown[0]
    with pytest.raises(InputError, match="--transpose"):
        read(frame(["y", 0, 1, 2, 3], COUNTS))
    assert values(read(frame(["y", 0, 1, 2, 3], COUNTS), transpose=True)).shape == (6, 4)
    with pytest.raises(InputError, match="'Total', sums up"):
        read(frame(["", *"pqrs"], [*"abcde", "Total"]))
    with pytest.raises(InputError, match="'0 mm' where a number"):
        read(frame(None, [f"{k} mm" for k in COUNTS]))


def test_the_columns_of_a_grid_are_the_ones_that_hold_its_values(read):
    rows = [[*row, k, "fine"] for k, row in enumerate(GRID.tolist())]
    np.testing.assert_array_equal(values(read(written([[*"pqrs", "id", "state"], *rows]))), GRID)
    np.testing.assert_array_equal(
        values(read("Node values of run\n" + written(GRID, " "), shape=(6, 4))), GRID
    )
    series = written([["", 0], *enumerate(GRID.ravel("F"))])
    np.testing.assert_array_equal(values(read(series, shape=(6, 4))), GRID)
    with pytest.raises(InputError, match="names 6 columns, and its rows have 5"):
        read(frame(["", *"pqrst"], COUNTS))
    with pytest.raises(InputError, match="'NULL' where a number"):
        read(frame(None, ["NULL"] * 6))


def test_titles_and_faulty_rows_are_told_apart(read):
    np.testing.assert_array_equal(
        values(read("Run 1 2\n" + written(GRID[:, :3], " "))), GRID[:, :3]
    )
    with pytest.raises(InputError, match="Line 1 has 2 values"):
        read("7,8x\n" + written(GRID))
    assert values(read("9 8 7 6\n5 4 3 2\n1\n", shape=(3, 3)))[2, 2] == 1


def test_an_empty_column_between_the_points_and_their_values_is_skipped(read):
    text = written([["x", "y", "", "T"], *([x, y, "", value] for x, y, value in POINTS)])
    np.testing.assert_array_equal(values(read(text)), GRID)


def test_a_point_among_decimal_commas_is_ambiguous(read):
    text = "1,5;2;3\n4;5.125;6\n7;8;9\n"
    with pytest.raises(InputError, match=r"point in '5\.125' may mark"):
        read(text)
    assert values(read(text, decimal="comma"))[1, 1] == 5125


POINTS = [[i / 2, j, GRID[i, j]] for i, j in np.ndindex(GRID.shape)]


@pytest.mark.parametrize(
    ("header", "label", "options"),
    [
        (["", "x", "y", "T"], int, {}),
        (["Node ID", "x", "y", "T"], lambda k: 7 * k, {}),
        (["name", "x", "y", "T"], 'p, #{}\n"a"'.format, {}),
        (["x", "y", "T"], lambda k: k + 1, {}),
        (["", 0, 1, 2], int, {}),
        (["", 0, 1, 2], int, {"layout": "points"}),
    ],
)
def test_the_index_of_a_list_of_points_is_no_field(read, header, label, options):
    text = written([header, *([label(k), *point] for k, point in enumerate(POINTS))])
    contents = read(text, **options)
    np.testing.assert_array_equal(values(contents), GRID)
    assert [stored.spacing for stored in contents.arrays.values()] == [(0.5, 1)]


@pytest.mark.parametrize(
    ("header", "factor"), [("x [mm],y [m],T", 1000), ("x_cm,y_m,T", 100), ("x,y,T\nmm,m,K", 1000)]
)
def test_coordinates_in_different_units_take_the_first_one(read, header, factor):
    same, mixed = (read(f"{each}\n{written(POINTS)}") for each in ("x,y,T", header))
    expected = np.multiply(same.arrays["T"].spacing, (1, factor))
    assert mixed.arrays["T"].spacing == pytest.approx(expected)


@pytest.mark.parametrize("header", ["lon,lat,T", "x (deg),y (deg),T"])
def test_coordinates_in_degrees_need_a_size(read, header):
    assert "--size" in read(f"{header}\n{written(POINTS)}").why_sides_unknown[0]


def test_coordinates_with_other_names_need_the_layout(read):
    text = "time,depth,T\n" + written(POINTS)
    with pytest.raises(InputError, match=r"not named x and y.*--layout points"):
        read(text)
    np.testing.assert_array_equal(values(read(text, layout="points")), GRID)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("% Nodes: 24\n% x y T\n" + written(POINTS[:20], " "), "announces 24 nodes"),
        ("ncols 6\nnrows 4\ncellsize 1\n" + written(GRID, " "), "6 rows of 4"),
        ("ncols 4\nnrows 6\ncellsize 1\nCELLSIZE 2\n" + written(GRID, " "), "both give cellsize"),
    ],
)
def test_a_header_that_disagrees_with_the_file_is_refused(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def parameters(tmp_path, text):
    (tmp_path / "p.csv").write_bytes(text.encode())
    return read_parameters(tmp_path / "p.csv", ["k", "q"], Reading())


NOTES = [
    "007",
    "-3.50",
    " a, b; c ",
    "#2 # x",
    'a 5" bar',
    "one\r\n\r\n# two",
    "'s\u00a0\u2212",
    "",
]


@pytest.mark.parametrize("quoting", [csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
@pytest.mark.parametrize("delimiter", ",;\t")
@pytest.mark.parametrize("titles", [("#", "k", "q"), ("k", "q", "the\nnote"), ("", "q", "k")])
def test_a_users_columns_come_back_unchanged(tmp_path, titles, delimiter, quoting):
    numbers = {"k": [0.5 * n for n in range(8)], "q": [-2.0] * 8}
    columns = [(title, numbers.get(title, NOTES)) for title in titles]
    rows = zip(*(cells for _, cells in columns), strict=True)
    found = parameters(tmp_path, written([titles, *rows], delimiter, quoting=quoting))
    assert found == columns
    assert [*map(as_text, NOTES)] == NOTES


@pytest.mark.parametrize(
    "text",
    [
        '# k and q, for the 2" pipe\nid,k,q\n# first\na,1.5,2 # the usual\n',
        "Values of k q\nk q\n1.5 2 # the usual\n",
        '"k" "q"\n"1" 1.5 2\n"2" 1.5 2\n',
        "sep=;\nk;q;;\n1,5;2;;check\n;;;\n",
        "| k | q |\n|---|---|\n| 1.5 | 2 |\n",
    ],
)
def test_parameters_are_found_among_comments_and_untitled_columns(tmp_path, text):
    found = dict(parameters(tmp_path, text))
    assert (set(found["k"]), set(found["q"])) == ({1.5}, {2})


@pytest.mark.parametrize("end", ["ok", '"other'])
def test_a_stray_quotation_mark_swallows_no_rows(tmp_path, end):
    with pytest.raises(InputError, match="Line 2 cannot be split"):
        parameters(tmp_path, f'k,q,note\n1,2,"open\n3,4,{end}\n')


def test_only_formulas_are_escaped():
    kept = ["-1e-3", "+4", "-1,5", "-5%", "-", "2024-01-02", "true", "a=b", "'=1"]
    assert [*map(as_text, kept)] == kept
    formulas = ["=1+1", "-1+2", "+A1", "@SUM(A1)", " =2", "\t=2", "-x"]
    assert [*map(as_text, formulas)] == [f"'{text}" for text in formulas]


def test_a_batch_table_with_the_apostrophes_of_an_earlier_release_keeps_its_rows(tmp_path):
    names = ["0012", "2024-05-01", "-3", "=a.tif", "'b.tif", "true", " c.tif"]
    header = ["input", "effective", "converged", "error", "warnings", "fingerprint"]
    rows = [[f"'{name}", k, True, "", "", "v1-" + "0" * 16] for k, name in enumerate(names)]
    (tmp_path / "all.csv").write_bytes(written([header, *rows]).encode())
    for _ in range(2):
        table = Table(tmp_path / "all.csv", ["effective"])
        found = {name: row["effective"] for name, row in table.rows.items()}
        assert found == {as_text(name): str(k) for k, name in enumerate(names)}
        table.rewrite()
