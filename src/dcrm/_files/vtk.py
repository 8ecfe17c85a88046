"""Results as VTK's image data and surfaces, for ParaView."""

import base64
import math
import struct
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from urllib.parse import quote
from xml.sax.saxutils import quoteattr

import numpy as np

from dcrm._grid.grid import Grid
from dcrm._support.placement import Placement
from dcrm.physics._solid import VOIGT

Arrays = Mapping[str, np.ndarray]


def _data(
    arrays: Arrays, grid: Grid, placement: Placement, *, by_cell: bool
) -> Iterator[tuple[str, np.ndarray]]:
    """Each sample's fields as (places, components), x fastest; a plane vector gets a zero z."""
    solid = any(name.startswith("stress") for name in arrays)
    for name, values in arrays.items():
        shape = values.shape[-grid.dim :]
        if values.ndim > 2 and name != "trajectory" and (shape != grid.shape) == by_cell:
            for index, sample in enumerate(values):
                rows = sample.reshape(-1, *shape).T.reshape(math.prod(shape), -1)
                rows = _in_the_world(name, rows, grid.dim, placement, solid=solid)
                yield name if len(values) == 1 else f"{name}_{index}", rows


def _in_the_world(
    name: str, rows: np.ndarray, dim: int, placement: Placement, *, solid: bool
) -> np.ndarray:
    """With a vector's or a tensor's components as VTK takes them."""
    axes, kind = np.array(placement.directions), name.partition("_")[0]
    turned, vectors = not np.array_equal(axes, np.eye(3)), ("solution", "reaction") * solid
    if turned and kind in ("flux", *vectors) and rows.shape[1] == dim:
        rows = rows @ axes[:dim]
    elif turned and kind in ("stress", "strain") and rows.shape[1] == len(VOIGT[dim]):
        rows = rows @ _turning(axes, dim, shear=2 if kind == "strain" else 1)
    if rows.shape[1] == 2:
        return np.pad(rows, ((0, 0), (0, 1)))
    return rows[:, [0, 1, 2, 5, 3, 4]] if rows.shape[1] == 6 else rows  # xx, yy, zz, xy, yz, xz


def _turning(axes: np.ndarray, dim: int, shear: float) -> np.ndarray:
    """From Voigt's components along the grid's axes to those along the world's, which VTK takes.

    A shear component is `shear` times the tensor's entry.
    """
    flat = dim == 2 and np.isclose(abs(axes[2, 2]), 1)
    matrix = []
    for i, j in VOIGT[dim]:
        unit = np.outer(axes[i], axes[j])
        unit = unit if i == j else (unit + unit.T) / shear
        matrix.append([unit[k, m] * (1 if k == m else shear) for k, m in VOIGT[2 if flat else 3]])
    return np.array(matrix)


def _world(points: np.ndarray, placement: Placement) -> np.ndarray:
    """Return (N, 3) positions in the scanner's space, for points along the grid's own axes."""
    return points @ np.array(placement.directions[: points.shape[1]]) + placement.origin


def _in_three(values: Iterable[float], fill: int) -> str:
    return " ".join(map(repr, [*values, fill][:3]))


def _field_data(arrays: Arrays) -> dict[str, np.ndarray]:
    return {name: values.reshape(-1, 1) for name, values in arrays.items() if values.ndim <= 2}


def write_legacy(path: Path, arrays: Arrays, grid: Grid, placement: Placement) -> None:
    """Write structured points; or, for a grid that is turned, a structured grid of its nodes."""
    turned = not np.allclose(placement.directions, np.eye(3), atol=1e-6)
    with path.open("wb") as file:

        def block(name: str, values: np.ndarray) -> None:
            file.write(f"{quote(name)} {values.shape[1]} {len(values)} double\n".encode())
            file.write(values.astype(">f8").tobytes() + b"\n")

        kind = "STRUCTURED_GRID" if turned else "STRUCTURED_POINTS"
        file.write(f"# vtk DataFile Version 3.0\ndcrm\nBINARY\nDATASET {kind}\n".encode())
        if numbers := _field_data(arrays):
            file.write(f"FIELD FieldData {len(numbers)}\n".encode())
            for name, values in numbers.items():
                block(name, values)
        file.write(f"DIMENSIONS {_in_three(grid.shape, 1)}\n".encode())
        if turned:
            indices = np.indices(grid.shape).T.reshape(-1, grid.dim)
            file.write(f"POINTS {len(indices)} double\n".encode())
            file.write(_world(indices * grid.spacing, placement).astype(">f8").tobytes() + b"\n")
        else:
            origin, spacing = _in_three(placement.origin, 0), _in_three(grid.spacing, 1)
            file.write(f"ORIGIN {origin}\nSPACING {spacing}\n".encode())
        for place in ("POINT", "CELL"):
            for index, (name, values) in enumerate(
                _data(arrays, grid, placement, by_cell=place == "CELL")
            ):
                file.write(f"{place}_DATA {len(values)}\n".encode() * (index == 0))
                file.write(b"FIELD FieldData 1\n")
                block(name, values)


def _block(name: str, values: np.ndarray, kind: str = "Float64") -> str:
    data = values.astype(np.dtype(kind.lower()).newbyteorder("<")).tobytes()
    text = base64.b64encode(struct.pack("<Q", len(data)) + data).decode()
    return (
        f'<DataArray type="{kind}" Name={quoteattr(name)} format="binary" '
        f'NumberOfComponents="{values.shape[1]}" NumberOfTuples="{len(values)}">'
        f"{text}</DataArray>\n"
    )


def _opening(kind: str) -> str:
    return f'<VTKFile type="{kind}" version="1.0" byte_order="LittleEndian" header_type="UInt64">\n'


def write_surface(path: Path, surface: Arrays, placement: Placement) -> None:
    """It has `points` on the grid, the `facets` that join them, and arrays with a row for each."""
    points, facets = surface["points"], surface["facets"]
    dim, kind = points.shape[1], "Lines" if points.shape[1] == 2 else "Polys"
    world = _world(points, placement)
    with path.open("w", encoding="utf-8") as file:
        file.write(
            f'{_opening("PolyData")}<PolyData>\n<Piece NumberOfPoints="{len(points)}" '
            f'NumberOf{kind}="{len(facets)}">\n<Points>{_block("points", world)}</Points>\n<{kind}>'
        )
        file.write(_block("connectivity", facets.reshape(-1, 1), "Int64"))
        file.write(_block("offsets", dim * np.c_[1 : len(facets) + 1], "Int64"))
        file.write(f"</{kind}>\n<PointData>\n")
        for name in (name for name in surface if name not in ("points", "facets")):
            rows = surface[name].reshape(len(points), -1)
            file.write(
                _block(name, _in_the_world(name, rows, dim, placement, solid="stress" in surface))
            )
        file.write("</PointData>\n</Piece>\n</PolyData>\n</VTKFile>\n")


def write_xml(path: Path, arrays: Arrays, grid: Grid, placement: Placement) -> None:
    extent = " ".join(f"0 {count - 1}" for count in (*grid.shape, 1)[:3])
    spacing = _in_three(grid.spacing, 1)
    direction = " ".join(map(repr, np.transpose(placement.directions).ravel().tolist()))
    with path.open("w", encoding="utf-8") as file:
        file.write(
            f"{_opening('ImageData')}"
            f'<ImageData WholeExtent="{extent}" Origin="{_in_three(placement.origin, 0)}" '
            f'Spacing="{spacing}" Direction="{direction}">\n'
            "<FieldData>\n"
        )
        file.writelines(_block(*item) for item in _field_data(arrays).items())
        file.write(f'</FieldData>\n<Piece Extent="{extent}">\n')
        for place in ("Point", "Cell"):
            file.write(f"<{place}Data>\n")
            file.writelines(
                _block(*item) for item in _data(arrays, grid, placement, by_cell=place == "Cell")
            )
            file.write(f"</{place}Data>\n")
        file.write("</Piece>\n</ImageData>\n</VTKFile>\n")
