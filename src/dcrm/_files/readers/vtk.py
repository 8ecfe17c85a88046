"""VTK's image data, as XML or in the legacy format, by VTK."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from dcrm._files.readers.voxels import voxels
from dcrm._files.stored import Contents, optional, quoted
from dcrm._grid.grid import check_node_count
from dcrm._support.errors import InputError

SUFFIXES = (".vti", ".vtk")
_FIELDS = ("source", "coefficient", "boundary", "previous", "solution")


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


def read(path: Path) -> Contents:
    if path.suffix.lower() == ".vti":
        reader = optional("vtkmodules.vtkIOXML").vtkXMLImageDataReader()
    else:
        reader = optional("vtkmodules.vtkIOLegacy").vtkStructuredPointsReader()
        for kind in ("Scalars", "Vectors", "Tensors", "Fields", "ColorScalars"):
            getattr(reader, f"ReadAll{kind}On")()
    reader.SetFileName(str(path))
    _heeded(reader.UpdateInformation)
    pipeline = optional("vtkmodules.vtkCommonExecutionModel").vtkStreamingDemandDrivenPipeline
    extent = reader.GetOutputInformation(0).Get(pipeline.WHOLE_EXTENT())
    if extent is None:
        raise InputError("It holds no image data, or structured points. Resample it to an image.")
    nodes = tuple((np.subtract(extent[1::2], extent[::2]) + 1).tolist())
    check_node_count(nodes)  # its arrays are named only once it is read
    _heeded(reader.Update)
    image = reader.GetOutput()
    directions = np.reshape(image.GetDirectionMatrix().GetData(), (3, 3)) * image.GetSpacing()
    corner = image.GetOrigin() + directions @ extent[::2]
    arrays = [
        (data.GetAbstractArray(k), by_cell)
        for data, by_cell in ((image.GetPointData(), False), (image.GetCellData(), True))
        for k in range(data.GetNumberOfArrays())
    ]
    contents = Contents({})
    for array, by_cell in arrays:
        name, halves = array.GetName() or "", by_cell * (np.array(nodes) > 1)
        if name in contents.arrays:
            raise InputError(f"It has two arrays named {quoted([name])}. Keep one of them.")
        shape, count = tuple(np.subtract(nodes, halves).tolist()), array.GetNumberOfComponents()
        count -= count == 3 and 1 in nodes  # a vector in a plane has a third component of zero
        affine = np.c_[directions, corner + directions @ halves / 2]
        stored = voxels(
            ((count,) if count > 1 else ()) + shape, partial(_values, array, shape, count), affine
        )
        # The points of a scan are its voxels; those of a named field are the grid's nodes.
        scan = len(arrays) == 1 and name not in _FIELDS
        origin = f"array {quoted([name])}, by {'cell' if by_cell else 'point'}"
        contents.arrays[name] = stored.but(origin=origin, by_cell=by_cell or scan, image=scan)
    return contents


def _values(array: Any, shape: tuple[int, ...], count: int) -> np.ndarray:
    values = np.array(optional("vtkmodules.util.numpy_support").vtk_to_numpy(array))
    return values.reshape(*shape[::-1], -1)[..., :count].T
