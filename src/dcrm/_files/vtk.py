"""Results as VTK image data, for ParaView."""

import base64
import struct
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np

from dcrm._core.grid import Grid

Arrays = Mapping[str, np.ndarray]


def _point_data(arrays: Arrays, grid: Grid) -> Iterator[tuple[str, np.ndarray]]:
    """Each sample's fields as (points, components), x fastest; a vector gets a zero z."""
    for name, values in arrays.items():
        if values.ndim > 2 and name != "trajectory":
            for index, sample in enumerate(values):
                points = sample.reshape(-1, *grid.shape).T.reshape(
                    -1, sample.size // np.prod(grid.shape)
                )
                if points.shape[1] == 2:
                    points = np.pad(points, ((0, 0), (0, 1)))
                yield name if len(values) == 1 else f"{name}_{index}", points


def _field_data(arrays: Arrays) -> dict[str, np.ndarray]:
    return {name: values.reshape(-1, 1) for name, values in arrays.items() if values.ndim <= 2}


def write_legacy(path: Path, arrays: Arrays, grid: Grid) -> None:
    (nx, ny), (hx, hy) = grid.shape, grid.spacing
    with path.open("wb") as file:

        def block(name: str, values: np.ndarray) -> None:
            file.write(f"{name} {values.shape[1]} {len(values)} double\n".encode())
            file.write(values.astype(">f8").tobytes() + b"\n")

        file.write(b"# vtk DataFile Version 3.0\ndcrm\nBINARY\nDATASET STRUCTURED_POINTS\n")
        if numbers := _field_data(arrays):
            file.write(f"FIELD FieldData {len(numbers)}\n".encode())
            for name, values in numbers.items():
                block(name, values)
        file.write(f"DIMENSIONS {nx} {ny} 1\nORIGIN 0 0 0\nSPACING {hx!r} {hy!r} 1\n".encode())
        file.write(f"POINT_DATA {nx * ny}\n".encode())
        for name, values in _point_data(arrays, grid):
            file.write(b"FIELD FieldData 1\n")
            block(name, values)


def write_xml(path: Path, arrays: Arrays, grid: Grid) -> None:
    def block(name: str, values: np.ndarray) -> str:
        data = values.astype("<f8").tobytes()
        text = base64.b64encode(struct.pack("<Q", len(data)) + data).decode()
        return (
            f'<DataArray type="Float64" Name="{name}" NumberOfComponents="{values.shape[1]}" '
            f'NumberOfTuples="{len(values)}" format="binary">{text}</DataArray>\n'
        )

    extent = f"0 {grid.shape[0] - 1} 0 {grid.shape[1] - 1} 0 0"
    hx, hy = grid.spacing
    with path.open("w", encoding="ascii") as file:
        file.write(
            '<VTKFile type="ImageData" version="1.0" byte_order="LittleEndian" '
            'header_type="UInt64">\n'
            f'<ImageData WholeExtent="{extent}" Origin="0 0 0" Spacing="{hx!r} {hy!r} 1">\n'
            "<FieldData>\n"
        )
        file.writelines(block(*item) for item in _field_data(arrays).items())
        file.write(f'</FieldData>\n<Piece Extent="{extent}">\n<PointData>\n')
        file.writelines(block(*item) for item in _point_data(arrays, grid))
        file.write("</PointData>\n</Piece>\n</ImageData>\n</VTKFile>\n")
