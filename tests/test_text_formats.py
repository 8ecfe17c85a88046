"""Point lists, COMSOL's exports, wrapped values, Eclipse keywords and Esri rasters."""

import contextlib
import json
import re
import warnings
from pathlib import Path

import numpy as np
import pytest
from helpers import cli, mesh, solved, told, unsolved
from hypothesis import given, settings
from hypothesis import strategies as st

import dcrm
from dcrm._files.dataset import Dataset
from dcrm._files.options import Reading

pytestmark = pytest.mark.usefixtures("in_a_folder_with_spaces")
RNG = np.random.default_rng(0)
SIZE = (0.1, 0.06)
X, Y = mesh((6, 4), SIZE)
F, K = RNG.integers(1, 80, (2, 6, 4)) + 0.5
CELLS = {"cells": ["coefficient"], "source": 1}
UNIT_SOURCE = "--constants", "source=1"


def lines(rows):
    return "".join(" ".join(f"{value:.8g}" for value in row) + "\n" for row in rows)


def listed(*columns):
    return lines(np.random.default_rng(0).permutation(np.stack([c.ravel() for c in columns], 1)))


COMSOL = "% Model:  plate.mph\n% Dimension:  2\n% Nodes:  24\n% Length unit:  m\n"
RASTER = "ncols 6\nnrows 4\nxllcorner 500\nyllcorner 0\ncellsize 250.5\nNODATA_value -9999\n"
HOLED = np.where(K[2, 1] == K, -9999, K)
DECK = "DIMENS\n6 4 1 /\nDX\n24*2.5 /\nDY\n24*1 /\nDZ\n24*1 /\nPERMX\n"
# Each with its options, and the fields that it stands for.
TEXTS = {
    "grid": (lines(F), [], {"source": F}),
    "points": (
        "x y source coefficient\n" + listed(X, Y, F, K),
        [],
        {"source": F, "coefficient": K, "size": SIZE},
    ),
    "comsol grid": (
        "% Grid\n" + lines([X[:, 0], Y[0]]) + "% Data\n" + lines(F.T),
        [],
        {"source": F, "size": SIZE},
    ),
    "wrapped": (lines(np.split(F.ravel("F"), [5, 10, 15, 20])), ["--shape", 6, 4], {"source": F}),
    "eclipse": (
        DECK + lines(K.T) + "/\n",
        UNIT_SOURCE,
        {"coefficient": K, "size": (15, 4), **CELLS},
    ),
    "esri": (
        RASTER + lines(HOLED.T[::-1]),
        ["--holds", "coefficient", *UNIT_SOURCE],
        {"coefficient": HOLED.clip(0), "size": (1503, 1002), **CELLS},
    ),
}


def parted(text, mark):
    return re.sub(r"(?<!%) ", mark, text)


SAVED = {
    "plain": str.encode,
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "old mac": lambda text: text.replace("\n", "\r").encode(),
    "tabs": lambda text: parted(text, "\t").encode(),
    "commas": lambda text: parted(text, ",").encode(),
    "semicolons": lambda text: parted(text, ";").replace(".", ",").encode(),
    "decimal commas": lambda text: text.replace(".", ",").encode(),
    "capitals": lambda text: text.upper().encode(),
    "lower case": lambda text: text.lower().encode(),
    "title": lambda text: f"Données du site 3, été\n\n{text}".encode("cp1252"),
}


@pytest.mark.parametrize("saved", SAVED)
@pytest.mark.parametrize("kind", TEXTS)
def test_each_format_gives_its_result_however_it_was_saved(kind, saved):
    text, options, fields = TEXTS[kind]
    Path("in.txt").write_bytes(SAVED[saved](text))
    np.testing.assert_allclose(solved("in.txt", *options)[0], dcrm.solve(**fields).solution)


def test_points_in_a_volume_with_units_and_a_vector(capsys):
    x, y, z = mesh((4, 3, 5), (3, 1, 2))
    force = RNG.integers(-9, 9, (3, 4, 3, 5))
    header = "z [mm],X [mm],y [mm],source_x,source_y,source_z\n"
    Path("in.csv").write_text(header + parted(listed(z, x + 7, y, *force), ","))
    solution, said = told(capsys, "in.csv", "--physics", "elasticity")
    np.testing.assert_allclose(
        solution[0], dcrm.solve(physics="elasticity", source=force, size=(3, 1, 2)).solution
    )
    assert "in 'mm', not converted" in said
    assert "starts at (7, 0, 0)" in said


def test_comsols_spreadsheet_is_read_on_a_grid_and_refused_off_it(capsys):
    header = COMSOL + "% x            y            Q (W/m^3) @ t=0\n"
    holed = np.where(F[3, 1] == F, np.nan, F)
    Path("in.txt").write_text(header + listed(X, Y, holed))
    solution, said = told(capsys, "in.txt")
    np.testing.assert_allclose(
        solution[0], dcrm.solve(source=F, mask=holed > 0, size=SIZE).solution
    )
    assert "Q (W/m^3)" in said
    for top in (header, COMSOL, "% x y T\n"):
        Path("in.txt").write_text(top + listed(*RNG.uniform(size=(3, 30))))
        assert "form no grid" in unsolved("in.txt")


def test_a_column_of_words_is_passed_over_and_an_empty_one_refused(capsys):
    rows = parted(listed(X, Y, F), ",")
    Path("in.csv").write_text("x,y,source,region\n" + rows.replace("\n", ",north\n"))
    solution, said = told(capsys, "in.csv")
    np.testing.assert_allclose(solution[0], dcrm.solve(source=F, size=SIZE).solution)
    assert "'region'" in said
    Path("in.csv").write_text("x,y,source,coefficient\n" + rows.replace("\n", ",\n"))
    assert "3 values where others have 4" in unsolved("in.csv")


def test_points_with_no_header_are_known_by_their_coordinates(capsys):
    Path("in.txt").write_text(listed(X, Y, F))
    solution, said = told(capsys, "in.txt")
    np.testing.assert_allclose(solution[0], dcrm.solve(source=F, size=SIZE).solution)
    assert "the first 2 columns are the coordinates" in said
    assert "Warning" not in said
    solution, said = told(capsys, "in.txt", "--layout", "grid")
    assert solution.shape == (1, 24, 3)
    assert "Warning" not in said


def test_points_at_cell_centres():
    Path("in.txt").write_text("x y coefficient\n" + listed(X + 0.01, Y + 0.01, K))
    assert "--cell-centred" in unsolved("in.txt")
    expected = dcrm.solve(coefficient=K, size=(0.12, 0.08), **CELLS).solution
    np.testing.assert_allclose(solved("in.txt", "--cell-centred", *UNIT_SOURCE)[0], expected)


def test_wrapped_values_with_no_shape_are_refused(capsys):
    Path("in.txt").write_text(lines(RNG.uniform(size=(250, 8))))
    assert re.search("250 x 8.*--layout grid.*--shape", unsolved("in.txt"))
    assert told(capsys, "in.txt", "--layout", "grid")[0].shape == (1, 250, 8)
    assert told(capsys, "in.txt", "--shape", 100, 20)[0].shape == (1, 100, 20)


def test_a_lone_array_says_which_field_it_became(capsys):
    for name in ("hydraulic_conductivity.txt", "recharge.txt"):
        Path(name).write_text(lines(K))
    said = told(capsys, "recharge.txt")[1]
    assert re.search(r"source +its one array, by default \(--holds", said)
    assert "its name suggests the coefficient" in unsolved("hydraulic_conductivity.txt")


def test_a_customary_no_data_value_is_refused_and_can_be_masked():
    Path("in.txt").write_text(lines(HOLED))
    assert "--no-data=-9999" in unsolved("in.txt")
    expected = dcrm.solve(source=K, mask=HOLED > 0).solution
    np.testing.assert_allclose(solved("in.txt", "--no-data=-9999")[0], expected)


def test_a_deck_is_followed_through_its_includes_and_edits(capsys):
    Path("rock.inc").write_text("-- rock / top\nPERMX -- in mD\n 2*7 10*50\n12*3/ the rest\n")
    Path("model.DATA").write_text(
        "RUNSPEC\nTITLE\nA small model\nSPECGRID\n 4 3 2 1 F /\nFIELD\nGRID\nDXV\n4*2 /\n"
        "EQUALS\n DY 1 /\n DZ 0.5 /\n/\nINCLUDE\n 'rock.inc' /\nBOX\n 4 4 1 1 2 2 /\nACTNUM\n0 /\n"
        "ENDBOX\nMULTIPLY\n 'PERMX' 2  1 2 4* /\n/\nCOPY\n PERMX PERMY /\n PERMX PERMZ /\n/\n"
        "PORO\n24*0.2 /\nMULTZ\n24*0.1 /\n"
    )
    k = np.repeat([7.0, 50, 3], [2, 10, 12]).reshape((4, 3, 2), order="F")
    k[:2] *= 2
    k[3, 0, 1] = 0
    assert "--ignore MULTZ" in unsolved("model.DATA", *UNIT_SOURCE)
    solution, said = told(capsys, "model.DATA", "--ignore", "MULTZ", *UNIT_SOURCE)
    np.testing.assert_allclose(
        solution[0], dcrm.solve(coefficient=k, size=(8, 3, 1), **CELLS).solution
    )
    assert all(name in said for name in ("'PORO'", "'FIELD'", "'MULTZ'", "equal to PERMZ"))
    assert "Warning" not in said


def test_permeabilities_that_differ_are_never_dropped_silently(capsys):
    Path("in.grdecl").write_text("DIMENS\n3 3 3 /\nPERMX\n27*50 /\nPERMZ\n27*5 /\n")
    assert "PERMX and PERMZ differ" in unsolved("in.grdecl", "--transpose")
    assert "no such field" in unsolved("in.grdecl", "--physics", "elasticity")
    layered = dcrm.solve(coefficient=np.full((3, 3, 3), 50), coefficient_z=5, dim=3, **CELLS)
    np.testing.assert_allclose(told(capsys, "in.grdecl", *UNIT_SOURCE)[0][0], layered.solution)
    solution, said = told(capsys, "in.grdecl", "--keys", "coefficient=PERMZ", *UNIT_SOURCE)
    np.testing.assert_allclose(
        solution[0], dcrm.solve(coefficient=np.full((3, 3, 3), 5), dim=3, **CELLS).solution
    )
    assert re.search("passed over.*'PERMX'", said)


@pytest.mark.parametrize(
    ("shape", "size", "axis"), [((100, 20), (2500, 50), "y"), ((100, 1, 20), (2500, 25, 50), "z")]
)
def test_spe10_across_its_layers(shape, size, axis, shared):
    options = "--shape", *shape, "--size", *size, "--axis", axis, "--tolerance", 1e-6
    cli("effective", shared / "spe10" / "PERM_SPE10MODEL1.INC", *options, "-o", "k.json")
    assert json.loads(Path("k.json").read_text())["effective"] == pytest.approx(2.85001, rel=1e-5)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("x y source\n" + listed(X**2, Y, F), "not evenly spaced"),
        ("x y source\n" + listed(X, Y, F) + "0 0 1\n", "form no grid"),
        ("x y a b\n" + listed(X, Y, F, K), "'a', 'b' are none of the fields"),
        ("% Grid\n0 1 2\n0 1 2\n% Data\n1 2 3\n4 5 6\n", "not 3 rows of 3"),
        ("PERMX\n2000*50\n/\n", "--shape"),
        ("DIMENS\n3 3 3 /\nPERMX\n26*50 /\n", "26 values, and 3 x 3 x 3 cells take 27"),
        ("DIMENS\n3 3 3 /\nPERMX\n27*50\n", "does not end with a slash"),
        ("DIMENS\n3 3 3 /\nPERMX\n999999999999*50 /\n", "999,999,999,999 values"),
        ("DIMENS\n9999 9999 9999 /\nPERMX\n999700029999*50 /\n", "past the limit"),
        ("DIMENS\n3 3 3 /\nINCLUDE\n'in.txt' /\n", "included twice"),
        (DECK.replace("24*2.5", "12*2.5 12*5") + "24*1 /\n", "cells of one size"),
        (RASTER + lines(K.T[1:]), "18 values"),
        (RASTER.replace("ncols 6", "ncols 9000000000") + "1\n", "past the limit"),
    ],
)
def test_what_is_no_uniform_grid_is_refused(text, expected):
    Path("in.txt").write_text(text)
    assert expected in unsolved("in.txt")


PIECES = [*"\n /*,;%#'\"-.e0 9\t\0", "--", "1e999", "nan", "BOX", "COPY", "x", "% Data\n", "\xff"]


@given(
    st.sampled_from([text for text, _, _ in TEXTS.values()]),
    st.lists(
        st.tuples(
            st.integers(0, 400),
            st.integers(0, 30),
            st.sampled_from(PIECES).map(str.encode) | st.binary(max_size=8),
        ),
        max_size=5,
    ),
    st.sampled_from([None, (6, 4)]),
)
@settings(max_examples=400)
def test_any_bytes_give_a_result_or_an_input_error(text, edits, shape):
    data = text.encode()
    for start, length, new in edits:
        data = data[: start % (len(data) + 1)] + new + data[start % (len(data) + 1) + length :]
    Path("in.txt").write_bytes(data)
    with contextlib.suppress(dcrm.InputError), warnings.catch_warnings(action="ignore"):
        for _, problem in Dataset([Path("in.txt")], dcrm.physics.Poisson(), Reading(shape=shape)):
            assert all(values.isfinite().all() for values in problem.fields.values())
