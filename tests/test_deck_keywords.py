"""Each Eclipse keyword that can change the answer is applied, or refused unless it is ignored."""

from pathlib import Path

import numpy as np
import pytest

import dcrm

pytestmark = [
    pytest.mark.usefixtures("in_a_folder_with_spaces"),
    pytest.mark.filterwarnings("error"),
]
CELLS = "DX\n18*4 /\nDY\n18*2 /\nDZ\n18*1 /\n"
ROCK = "PORO\n18*0.3 /\nPERMX\n9*20 9*60 /\n"
PERMX = np.broadcast_to([20, 60], (3, 3, 2))


def read(text, **options):
    Path("model.grdecl").write_text("DIMENS\n3 3 2 /\n" + text)
    return dcrm.read("model.grdecl", **options)


@pytest.mark.parametrize(
    ("text", "name"),
    [
        ("MULTY-\n17*1 0.5 /\n", "MULTY-"),
        ("TOPS\n9*5 /\nMULTZ 18*0.5 /\n", "MULTZ"),
        ("MULTZ\n18*0.5 /\nEDIT\nMULTZ\n18*1 /\n", "MULTZ"),
        ("EQUALS\n'MULTZ' 0 1 3 1 3 1 1 /\n/\n", "MULTZ"),
        ("EDIT\nMULTIPLY\nTRANX 0.1 /\n/\n", "TRANX"),
        ("COPY\nPORO NTG /\n/\n", "NTG"),
        ("FAULTS\nF1 1 1 1 3 1 2 X /\n/\nSCHEDULE\nMULTFLT\nF1 0.1 /\n/\n", "MULTFLT"),
        ("MULTNUM\n18*1 /\nEQUALREG\nPERMX 5 1 M /\n/\n", "EQUALREG"),
        ("OPERATE\nPERMX 1 3 1 3 1 2 MULTX PERMX 2 /\n/\n", "OPERATE"),
        ("NNC\n1 1 1 3 3 2 9.5 /\n/\n", "NNC"),
        ("MINPV\n100 /\n", "MINPV"),
        ("TOPS\n3*10 3*11 3*12 /\n", "TOPS"),
        ("PERMXY\n18*3 /\n", "PERMXY"),
        ("DUALPORO\n", "DUALPORO"),
        ("SPECGRID\n3 3 2 1 T /\n", "RADIAL"),
        ("CARFIN\nL 1 1 1 1 1 1 2 2 1 /\nPERMX\n4*1 /\nENDFIN\n", "CARFIN"),
        ("BARRIER\n18*1 /\n", "BARRIER"),
    ],
)
def test_a_keyword_that_is_not_applied_is_refused_until_it_is_ignored(text, name):
    with pytest.raises(dcrm.InputError, match=f"can change .* --ignore {name} "):
        read(CELLS + ROCK + text)
    fields = read(CELLS + ROCK + text, ignore=[name.lower()])
    np.testing.assert_array_equal(fields["coefficient"], PERMX)
    assert fields["size"] == (12, 6, 2)


@pytest.mark.parametrize(
    "text",
    [
        "MULTX\n18*1 /\nNTG\n18*1 /\n",
        "TOPS\n9*100 9*101 /\nPINCH\n/\nMAPAXES\n0 1 0 0 1 0 /\n",
        "FAULTS\nF1 1 1 1 3 1 2 X /\n/\nEQUALS\nSATNUM 2 /\n/\n",
        "PROPS\nDENSITY\n800 1000 1 /\nSOLUTION\nEQUIL\n100 200 /\n",
    ],
)
def test_a_keyword_with_no_effect_needs_no_option(text):
    np.testing.assert_array_equal(read(CELLS + ROCK + text)["coefficient"], PERMX)


@pytest.mark.parametrize(
    ("text", "ignore"),
    [
        ("COORD\n96*0 /\nZCORN\n144*0 /\n", ["COORD", "ZCORN"]),
        (CELLS.replace("18*4", "9*4 9*5"), ["DX"]),
    ],
)
def test_geometry_that_is_ignored_needs_a_size(text, ignore):
    for options in ({}, {"ignore": ignore}):
        with pytest.raises(dcrm.InputError, match="--size"):
            read(text + ROCK, **options)
    assert read(text + ROCK, ignore=ignore, size=(3, 2, 1))["size"] == (3, 2, 1)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("PERMZ\n18*1 /\nPERMZ_FACTOR\n18*2 /\n", "after the slash that ends PERMZ"),
        ("MULTIPLY\nPERMX 2 /\nPERMX 3", "does not end with a slash"),
        ("SPECGRID\n3 2 3 /\n", "3 x 3 x 2 and as 3 x 2 x 3"),
    ],
)
def test_a_deck_that_is_inconsistent_is_refused(text, message):
    with pytest.raises(dcrm.InputError, match=message):
        read(CELLS + ROCK + text)
