"""VTK's image data and evenly spaced rectilinear grids, as XML or in the legacy format, by VTK."""

import math
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from dcrm._files.readers.coordinates import step_of
from dcrm._files.readers.voxels import voxels
from dcrm._files.stored import Contents, Stored, optional, quoted
from dcrm._grid.grid import AXES, check_node_count
from dcrm._support.errors import InputError
from dcrm._support.placement import Placement

SUFFIXES = (".vti", ".vtr", ".vtk")
_FIELDS = ("source", "coefficient", "boundary", "previous", "solution")
# VTK's own arrays, and from each whether a point or a cell is blanked or was outside the source.
_MARKS: dict[str, Callable[[np.ndarray, bool], np.ndarray]] = {
    "vtkGhostType": lambda flags, by_cell: flags & (32 if by_cell else 2) > 0,
    "vtkValidPointMask": lambda flags, _: flags == 0,
}


def _heeded(step: Callable[[], object]) -> None:
    """VTK only prints what is wrong with a file, and then gives what it has."""
    core = optional("vtkmodules.vtkCommonCore")
    window, kept = core.vtkStringOutputWindow(), core.vtkOutputWindow.GetInstance()
    core.vtkLogger.SetStderrVerbosity(core.vtkLogger.VERBOSITY_OFF)
    core.vtkOutputWindow.SetInstance(window)
    try:
        step()
    finally:
        core.vtkOutputWindow.SetInstance(kept)
    if lines := str(window.GetOutput() or "").strip().splitlines():
        raise RuntimeError(lines[min(1, len(lines) - 1)].rpartition("): ")[2])


def _reader(path: Path) -> Any:
    if (suffix := path.suffix.lower()) != ".vtk":
        kind = "ImageData" if suffix == ".vti" else "RectilinearGrid"
        return getattr(optional("vtkmodules.vtkIOXML"), f"vtkXML{kind}Reader")()
    reader = optional("vtkmodules.vtkIOLegacy").vtkDataSetReader()
    reader.SetFileName(str(path))
    for kind in ("PolyData", "UnstructuredGrid", "StructuredGrid"):
        if getattr(reader, f"IsFile{kind}")():
            raise InputError(
                f"It holds a {kind}. In ParaView, apply Resample To Image, and save that."
            )
    for kind in ("Scalars", "Vectors", "Tensors", "Fields", "ColorScalars"):
        getattr(reader, f"ReadAll{kind}On")()
    return reader


def _array(array: Any) -> np.ndarray:
    return optional("vtkmodules.util.numpy_support").vtk_to_numpy(array)


def _lattice(grid: Any, first: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """A column for each axis' step; and the first point, which has those indices."""
    if grid.IsA("vtkRectilinearGrid"):
        axes = {name: _array(getattr(grid, f"Get{name.upper()}Coordinates")()) for name in AXES}
        steps = [step_of(values, name) for name, values in axes.items()]
        return np.diag(steps), np.array([values[0] for values in axes.values()], float)
    steps = np.reshape(grid.GetDirectionMatrix().GetData(), (3, 3)) * grid.GetSpacing()
    return steps, grid.GetOrigin() + steps @ first


def read(path: Path) -> Contents:
    (reader := _reader(path)).SetFileName(str(path))
    _heeded(reader.UpdateInformation)
    pipeline = optional("vtkmodules.vtkCommonExecutionModel").vtkStreamingDemandDrivenPipeline
    extent = reader.GetOutputInformation(0).Get(pipeline.WHOLE_EXTENT())
    if extent is None:
        raise InputError("It holds no image data, or structured points. Resample it to an image.")
    nodes = tuple((np.subtract(extent[1::2], extent[::2]) + 1).tolist())
    check_node_count(nodes)  # its arrays are named only once it is read
    _heeded(reader.Update)
    grid, contents = reader.GetOutput(), Contents({})
    steps, corner = _lattice(grid, extent[::2])
    places = {False: grid.GetPointData(), True: grid.GetCellData()}
    arrays = [
        (data.GetAbstractArray(k), by_cell)
        for by_cell, data in places.items()
        for k in range(data.GetNumberOfArrays())
        if data.GetArrayName(k) not in _MARKS
    ]
    for array, by_cell in arrays:
        name, halves = array.GetName() or "", by_cell * (np.array(nodes) > 1)
        if name in contents.arrays:
            raise InputError(f"It has two arrays named {quoted([name])}. Keep one of them.")
        marks = {name: places[by_cell].GetArray(name) for name in _MARKS}
        missing = np.any([_MARKS[k](_array(v), by_cell) for k, v in marks.items() if v], 0)
        shape, count = tuple(np.subtract(nodes, halves).tolist()), array.GetNumberOfComponents()
        load = partial(_values, array, shape, missing)
        affine = np.c_[steps, corner + steps @ halves / 2]
        stored = voxels((count,) * (count > 1) + shape, load, affine, unit="")
        stored = _along_the_grid(stored) if count == 3 else stored
        # The points of a scan are its voxels; those of a named field are the grid's nodes.
        scan = len(arrays) == 1 and name not in _FIELDS
        contents.arrays[name] = stored.but(
            *["blanked values masked"] * bool(missing.any()),
            origin=f"array {quoted([name])}, by {'cell' if by_cell else 'point'}",
            by_cell=by_cell or scan,
            image=scan,
            gaps=bool(missing.any()),
        )
    return contents


def _values(array: Any, shape: tuple[int, ...], missing: np.ndarray) -> np.ndarray:
    values = np.array(_array(array)).reshape(math.prod(shape), -1)
    values = np.where(missing[:, None], np.nan, values) if missing.any() else values
    return values.reshape(*shape[::-1], -1).T


def _along_the_grid(vectors: Stored) -> Stored:
    """VTK holds them along the world's axes. One in a plane has a third component of zero."""
    axes, shape = np.array((vectors.placement or Placement()).directions), vectors.shape[1:]
    if 1 in shape:
        axes = np.delete(axes, 2 - shape[::-1].index(1), 0)
    return vectors.rearranged((len(axes), *shape), lambda values: np.tensordot(axes, values, 1))
