"""MATLAB's files up to v7, by SciPy. Those of v7.3 are HDF5."""

import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy

from dcrm._files.readers import limits, matlab_headers
from dcrm._files.readers.nested import entry_of, flattened
from dcrm._files.stored import Arrays, Stored

# The bytes that one value takes, for the classes of MATLAB that are narrower than a double.
_MATLAB_BYTES = {"logical": 1, "int8": 1, "uint8": 1, "int16": 2, "uint16": 2}
_MATLAB_BYTES |= {"int32": 4, "uint32": 4, "single": 4, "char": 4}


def read(path: Path) -> Arrays:
    def load(name: str, shape: tuple[int, ...], kind: str) -> Any:
        limits.require_memory(shape, _MATLAB_BYTES.get(kind, 8))
        return entry_of(name, _matlab_values(path, [name])[name]).read_any()

    variables = scipy.io.whosmat(path)
    limits.check_entries(len(variables))
    if any(kind in ("struct", "cell", "object", "function") for _, _, kind in variables):
        matlab_headers.check_nested_variables(path)
    arrays: Arrays = {}
    nested = []
    for name, shape, kind in variables:
        if kind in ("struct", "cell"):
            nested.append(name)
        elif name != "__function_workspace__":  # MATLAB's own record, and no variable
            arrays[name] = Stored.lazily(shape, partial(load, name, shape, kind))
    if nested:
        arrays |= {key: entry_of(key, value) for key, value in _matlab_values(path, nested).items()}
    return arrays


def _matlab_values(path: Path, names: list[str]) -> dict[str, Any]:
    """Return the values in these variables by key, each in the type that it has in MATLAB.

    MATLAB stores doubles that are whole numbers in the smallest integer type that holds them.
    """

    def load(*, as_in_matlab: bool) -> dict[str, Any]:
        loaded = scipy.io.loadmat(path, variable_names=names, mat_dtype=as_in_matlab)
        return dict(entry for name in names for entry in flattened(name, loaded[name]))

    with warnings.catch_warnings(record=True, action="always") as caught:
        values = load(as_in_matlab=True)
    # SciPy's conversion drops imaginary parts. Complex values must stay so, to be refused if used.
    if any(warning.category is np.exceptions.ComplexWarning for warning in caught):
        values |= {k: v for k, v in load(as_in_matlab=False).items() if np.iscomplexobj(v)}
    return values
