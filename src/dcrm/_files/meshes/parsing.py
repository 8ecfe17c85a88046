"""Read the triangles of an STL, OBJ or PLY file with trimesh.

trimesh skips an STL solid that lacks its `endsolid`, and a binary STL whose length differs from
its header's count. So each file is first checked for truncation and put in its format's plain form.
"""

import io
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dcrm._files.stored import optional
from dcrm._support import memory
from dcrm._support.errors import InputError

MOST_FACETS = 10_000_000
_BYTES_PER_FACET = 1000  # the peak memory of all steps, as measured
_HEAD = 2**16
_STL_HEADER, _STL_RECORD = 84, 50
# Numbers and keywords are ASCII. The other bytes are names, byte order marks or UTF-16's zeros.
_NOT_ASCII = bytes([0, 26, *range(128, 256)])
_PLAIN_WHITESPACE = bytes.maketrans(b"\r\t", b"\n ")
# Normals are not used, and may be NaN in any spelling. Some programs write a decimal comma, and
# Fortran writes an exponent with a D.
_STL_SPELLINGS = (b"solid", b""), (b"normal", b""), (b",", b"."), (b"d+", b"e+"), (b"d-", b"e-")


@dataclass(frozen=True)
class _Source:
    """A file's bytes as trimesh takes them, and what the file says that they hold."""

    data: bytes
    #: A polygon counts as one facet here, and as several once it is split into triangles.
    facets: int
    is_float32: bool = False


def read_triangles(path: Path) -> tuple[np.ndarray, bool]:
    """Return the corners, as (facets, 3, 3), and whether the file stores them in float32."""
    kind = path.name.lower().rpartition(".")[2][:3]  # without a version, as in part.stl;1
    with path.open("rb") as file:
        head = file.read(_HEAD)
    source = {"stl": _stl, "obj": _obj, "ply": _ply}[kind](path, head)
    if not source.facets:
        raise InputError("It holds no facets. Export the part again, as a surface mesh.")
    # trimesh gets bytes and no path, so it cannot open a file of materials or a texture.
    with np.errstate(all="ignore"):
        mesh = optional("trimesh").load_mesh(
            io.BytesIO(source.data), kind, process=False, skip_materials=True
        )
    if len(mesh.faces) < source.facets:
        raise InputError(
            f"Only {len(mesh.faces):,} of its {source.facets:,} facets are complete, so it is "
            "truncated or damaged. Copy or export it again."
        )
    _check_facet_count(len(mesh.faces))
    triangles = np.asarray(mesh.vertices)[np.asarray(mesh.faces)]
    if (bad := np.flatnonzero(~np.isfinite(triangles).all((1, 2)))).size:
        raise InputError(
            f"Facet {bad[0] + 1:,} has a coordinate that is not finite (NaN or infinity). "
            "Export the part again."
        )
    return triangles, source.is_float32


def _check_facet_count(count: int) -> None:
    if count > MOST_FACETS:
        raise InputError(
            f"It has {count:,} facets, which is past the limit of {MOST_FACETS:,}. Export it with "
            "a coarser tolerance: facets much smaller than a cell add nothing."
        )
    memory.require(_BYTES_PER_FACET * count, f"A mesh of {count:,} facets needs about")


def _plain_text(data: bytes) -> bytes:
    return data.replace(b"\r\n", b"\n").translate(_PLAIN_WHITESPACE, _NOT_ASCII)


def _stl(path: Path, head: bytes) -> _Source:
    """Return a binary or a text STL. Both may start with "solid", so that word decides nothing."""
    has_text_facet = re.search(rb"(?i)outer\s+loop\s+vertex", _plain_text(head))
    if has_text_facet or b"\0" not in head:
        return _text_stl(path)
    return _binary_stl(path, head)


def _text_stl(path: Path) -> _Source:
    """Join all solids into one, since each may be only a patch of the surface."""
    text = _plain_text(path.read_bytes()).lower().replace(b"end ", b"end")
    text = re.sub(rb"solid[^\n]*", b"solid", text)  # a name may hold any keyword
    facets = text.count(b"endloop")
    _check_facet_count(facets)
    after_last_facet = text.rpartition(b"endfacet")[2]
    unfinished = re.search(rb"^\s*f|facet|vertex|(?<!end)solid\s*\Z", after_last_facet)
    if unfinished:
        raise InputError(
            f"It is truncated: it ends inside a solid, after {text.count(b'endfacet'):,} facets. "
            "Copy or export it again."
        )
    if (corners := text.count(b"vertex")) != 3 * facets:
        raise InputError(
            f"Its {facets:,} facets have {corners:,} vertices, and each must have three. "
            "Export it again."
        )
    for spelling, plain in _STL_SPELLINGS:
        text = text.replace(spelling, plain)
    return _Source(b"solid\n" + text + b"\nendsolid\n", facets)


def _binary_stl(path: Path, head: bytes) -> _Source:
    """Drop any trailing bytes, and correct a count of facets that is zero or too low."""
    stated = int.from_bytes(head[80:_STL_HEADER], "little")
    present = (path.stat().st_size - _STL_HEADER) // _STL_RECORD
    if present < stated:
        raise InputError(
            f"It is truncated: its header counts {stated:,} facets, and it ends after "
            f"{max(present, 0):,}. Copy or export it again."
        )
    _check_facet_count(present)
    records = np.fromfile(
        path, [("normal", "<f4", 3), ("rest", "V38")], present, offset=_STL_HEADER
    )
    # A record past the count is a facet if it starts with a normal, of length one or zero.
    with np.errstate(all="ignore"):
        lengths = np.linalg.norm(records["normal"][stated:].astype(float), axis=1)
    has_normal = (lengths == 0) | np.isclose(lengths, 1, atol=1e-3)
    count = stated + int(np.logical_and.accumulate(has_normal).sum()) if stated else present
    data = bytes(80) + count.to_bytes(4, "little") + records[:count].tobytes()
    return _Source(data, count, is_float32=True)


def _obj(path: Path, head: bytes) -> _Source:
    """Keep the vertices and faces of all objects, without their materials, normals or textures."""
    text = b"\n" + _plain_text(path.read_bytes()).replace(b"\\\n", b" ")
    _check_facet_count(text.count(b"\nf "))
    lines = re.findall(rb"\n *([vf] [^\n#]*)", re.sub(rb"/\S*", b"", text))
    vertices = 0
    for number, line in enumerate(lines):
        if line.startswith(b"v"):
            vertices += 1
        elif b"-" in line:
            # An index may count back from the latest vertex. trimesh counts from the file's last.
            indices = (k if k > 0 else vertices + 1 + k for k in map(int, line.split()[1:]))
            lines[number] = b"f " + b" ".join(b"%d" % k for k in indices)
    return _Source(b"\n".join(lines), len(lines) - vertices)


def _ply(path: Path, head: bytes) -> _Source:
    header = head.partition(b"end_header")[0]
    stated = re.search(rb"element\s+face\s+(\d+)", header)
    facets = int(stated[1]) if stated else 0
    _check_facet_count(facets)
    is_float32 = re.search(rb"property\s+float(32)?\s+x\s", header) is not None
    return _Source(path.read_bytes(), facets, is_float32)
