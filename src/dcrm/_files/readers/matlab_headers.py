"""The size of the structs and cell arrays in a MATLAB v5 file, from their headers alone.

SciPy loads such a variable whole and recursively, and believes the sizes that it states. The layout
is that of MathWorks' "MAT-File Format": elements that each start with a type and a length.
"""

import math
import struct
import zlib
from pathlib import Path
from typing import BinaryIO

from dcrm._files.readers import limits
from dcrm._support import memory

_MATRIX, _COMPRESSED = 14, 15
# The classes of a matrix that holds others; the last two are function handles and class instances.
_CELL, _STRUCT, _OBJECT = 1, 2, 3
_NESTING = (_CELL, _STRUCT, _OBJECT, 16, 17)
# The bytes that one value takes once loaded, by class: char, double, single and the integers.
_VALUE_BYTES = {4: 4, 6: 8, 7: 4, 8: 1, 9: 1, 10: 2, 11: 2, 12: 4, 13: 4, 14: 8, 15: 8}
_BLOCK = 2**16


def check_nested_variables(path: Path) -> None:
    """Refuse a file whose structs and cell arrays are past the limits, or too large for memory."""
    with path.open("rb") as file:
        order = "<" if file.read(128)[126:] == b"IM" else ">"
        survey = _Survey(file, order)
        while len(tag := file.read(8)) == 8:
            kind, length = struct.unpack(f"{order}2I", tag)
            end = file.tell() + length
            survey.variable(length, compressed=kind == _COMPRESSED)
            file.seek(end)


class _Survey:
    """Walks through the variables of an open file, and adds up their entries and bytes."""

    def __init__(self, file: BinaryIO, order: str) -> None:
        self.file, self.order = file, order
        self.entries = self.bytes = self.position = 0
        self.available = memory.available()
        self.inflater: zlib._Decompress | None = None

    def variable(self, length: int, *, compressed: bool) -> None:
        """Survey the variable at the file's position, whose tag has been read."""
        self.inflater = zlib.decompressobj() if compressed else None
        if compressed:
            length = self._tag()[1]
        self._matrix(length, 0)

    def _matrix(self, length: int, depth: int) -> None:
        limits.check_depth(depth)
        end = self.position + length
        if not length:
            return
        kind = self._integers()[0] & 0xFF
        if not depth and kind not in _NESTING:
            return  # a plain array is checked if it is used
        count = abs(math.prod(self._integers())) if kind <= 16 else 1
        if kind in (_STRUCT, _OBJECT):
            for _ in range(2 if kind == _OBJECT else 1):  # its name, and its class's
                self._skip(self._tag()[2])
            name_length = self._integers()[0]
            _, names_length, padded = self._tag()
            count *= max(1, names_length // max(1, name_length))
            self._skip(padded)
        if kind in _NESTING:
            self.entries += count
            limits.check_entries(self.entries)
        else:
            self.bytes += max(length, count * _VALUE_BYTES.get(kind, 0))
            what = "Its structs and cell arrays, which are loaded whole, need at least"
            memory.require(self.bytes, what, self.available)
        while kind in _NESTING and self.position < end:
            element, inner_length, padded = self._tag()
            if element == _MATRIX:
                self._matrix(inner_length, depth + 1)
            else:
                self._skip(padded)
        self._skip(end - self.position)

    def _tag(self) -> tuple[int, int, int]:
        """Return the next element's type, its data's length, and that length with padding."""
        (first,) = struct.unpack(f"{self.order}I", self._read(4))
        if first >> 16:  # up to four bytes of data are kept in the tag itself
            return first & 0xFFFF, first >> 16, 4
        (length,) = struct.unpack(f"{self.order}I", self._read(4))
        return first, length, length + -length % 8

    def _integers(self) -> tuple[int, ...]:
        """Return the data of the next element, which holds 32-bit integers."""
        _, length, padded = self._tag()
        return struct.unpack_from(f"{self.order}{length // 4}i", self._read(min(padded, _BLOCK)))

    def _skip(self, length: int) -> None:
        for start in range(0, length, _BLOCK):
            self._read(min(_BLOCK, length - start))

    def _read(self, length: int) -> bytes:
        data = b"" if self.inflater else self.file.read(length)
        while self.inflater and not self.inflater.eof and len(data) < length:
            packed = self.inflater.unconsumed_tail or self.file.read(4096)
            data += (more := self.inflater.decompress(packed, length - len(data)))
            if not (packed or more):
                break
        if len(data) < length:
            raise EOFError("a variable ends early")
        self.position += length
        return data
