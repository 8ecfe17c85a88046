"""Which Eclipse keywords are read, which would change the model, and which cannot."""

import re

PERMEABILITIES = ("PERMX", "PERMY", "PERMZ")
LENGTHS = ("DX", "DY", "DZ")
LENGTH_VECTORS = ("DXV", "DYV", "DZV")
#: They are read only to check that they are 1 everywhere.
MULTIPLIERS = ("MULTX", "MULTY", "MULTZ", "MULTX-", "MULTY-", "MULTZ-", "MULTPV")
#: The arrays that can become fields.
ARRAYS = (*PERMEABILITIES, "PORO", "ACTNUM", "NTG", "THCONR")
PROPERTIES = (*ARRAYS, *LENGTHS, "TOPS", *MULTIPLIERS)
SIZES = ("DIMENS", "SPECGRID")
EDITS = ("EQUALS", "COPY", "ADD", "MULTIPLY", "MINVALUE", "MAXVALUE")
#: Edits by region or by formula, which are not applied.
OPERATIONS = ("EQUALREG", "COPYREG", "ADDREG", "MULTIREG", "OPERATE", "OPERATER", "COPYBOX")
#: Each starts a block about a local grid, which ENDFIN ends.
LOCAL_GRIDS = ("CARFIN", "RADFIN", "RADFIN4", "REFINE")
#: They give the cells' positions in a way that is not read.
GEOMETRY = ("COORD", "ZCORN", "GDFILE", "DEPTHZ", "DR", "DRV", "DTHETA", "DTHETAV")
SECTIONS = ("RUNSPEC", "GRID", "EDIT", "PROPS", "REGIONS", "SOLUTION", "SUMMARY", "SCHEDULE")

_CHANGES_THE_MODEL = re.compile(
    "|".join([*OPERATIONS, *LOCAL_GRIDS, *GEOMETRY])
    + r"|MULT(?!IN$|OUT|IPLY$|NUM$).+|HMMU?LT.+|TRAN([XYZR]|THT|GL)-?|PERM([XYZ]{2}|[RIJK]|THT)"
    r"|NNC|EDITNNCR?|PORV|MINPV.*|MINPORV|PINCH.*|DEPTH|DZNET|IMPORT|COARSEN"
    r"|RADIAL|SPIDER|DUALPORO|DUALPERM"
)
# Output controls, units, map positions, names of faults and regions, and the state of the fluids.
_HARMLESS = re.compile(
    r"RPT.*|.*NUM|FIP.*|.*DIMS|(NO)?ECHO|INIT|GRIDFILE|GRIDUNIT|GRIDOPTS|MAPAXES|MAPUNITS|COORDSYS"
    r"|GDORIENT|MESSAGES|FILEUNIT|NOGGF|NEWTRAN|OLDTRANR?|NONNC|FAULTS|TITLE|START|FIELD|METRIC|LAB"
    r"|OIL|WATER|GAS|I?S[WGO](AT|AS|IL|L|U|CR|WCR|GCR|ATINIT)|PRESSURE|HEATCRT?|END.*"
)


def changes_the_model(name: str) -> bool:
    """Return whether a keyword is known to change the geometry or the rock's conductance."""
    return bool(_CHANGES_THE_MODEL.fullmatch(name))


def may_change_the_model(name: str, section: str | None) -> bool:
    """Also return true for an unknown keyword in the sections that describe the rock.

    `section` is None in a file that has no sections.
    """
    describes_rock = section in (None, "GRID", "EDIT") and name not in SECTIONS
    return changes_the_model(name) or (describes_rock and not _HARMLESS.fullmatch(name))
