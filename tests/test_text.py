"""Grids as people and spreadsheets save them."""

import numpy as np
import pytest

from dcrm import InputError
from dcrm._files.formats import read_text
from dcrm._files.options import Reading

PLAIN = "1.5,-2,3e2\n4,5.25,6\n7,8,1234.5\n"
EXPECTED = [[1.5, -2, 300], [4, 5.25, 6], [7, 8, 1234.5]]


def read(tmp_path, content, **options):
    (tmp_path / "grid.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_text(tmp_path / "grid.csv", Reading(**options)).arrays[""].read("grid")


@pytest.mark.parametrize(
    "content",
    [
        PLAIN.encode("utf-8-sig"),
        PLAIN.encode("utf-16"),
        PLAIN.encode("utf-16-be"),
        ("Température, °C\n" + PLAIN).encode("cp1252"),
        PLAIN.replace("\n", "\r\n\r\n"),
        PLAIN.replace("\n", ",,\r"),
        PLAIN.replace(",", "\t"),
        PLAIN.replace(",", "   "),
        PLAIN.replace(",", " , "),
        PLAIN.replace(",", ";").replace(".", ","),
        PLAIN.replace(",", " ").replace(".", ","),
        PLAIN.replace("-", "\u2212").replace("e", "D+0"),
        PLAIN.replace("1234.5", '"1,234.5"'),
        "# saved by hand\nsep=,\na,b,c\n" + PLAIN,
        ",0,1,2\n" + "".join(f"{k},{line}\n" for k, line in enumerate(PLAIN.split())),
    ],
)
def test_the_same_grid_in_many_spellings(tmp_path, content):
    np.testing.assert_array_equal(read(tmp_path, content), EXPECTED)


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (PLAIN.replace("5.25", "five"), "Line 2 has 'five'"),
        (PLAIN.replace("-2", "2x"), "Line 1 has '2x'"),
        (PLAIN.replace("5.25", ""), "Line 2 has ''"),
        (PLAIN[:-8], "Line 3 has 2 values"),
        (PLAIN.replace("1.5", "#DIV/0!"), "Line 1 has '#DIV/0!'"),
        ("", "no numbers"),
        ("0,1,2\n" + PLAIN, "header or data"),
        ("1,234;2;3\n4;5;6\n7;8;9\n", "decimals or thousands"),
    ],
)
def test_what_is_wrong_or_ambiguous_is_refused(tmp_path, content, expected):
    with pytest.raises(InputError, match=expected):
        read(tmp_path, content)


def test_options_settle_what_is_ambiguous(tmp_path):
    np.testing.assert_array_equal(read(tmp_path, "0,1,2\n" + PLAIN, skip_rows=1), EXPECTED)
    assert read(tmp_path, "1,234;2\n4;5\n", decimal="comma")[0, 0] == 1.234
    assert read(tmp_path, "1,234;2\n4;5\n", decimal="point")[0, 0] == 1234
