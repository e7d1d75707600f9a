"""A walk through a MATLAB v5 file, before the compiled readers: they crash on a wrong tag."""

import math
import struct
import zlib

import numpy as np

from ..errors import InputError
from .binary import check_unpacked

HEADER = 128
_MATRIX, _COMPRESSED = 14, 15
_DATA_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CELL, _STRUCT, _OBJECT, _SPARSE, _FUNCTION, _OPAQUE = 1, 2, 3, 5, 16, 17
# How many parts of an array come before any nested arrays. Real numbers and text have four.
_PLAIN_PARTS = {_CELL: 3, _STRUCT: 5, _OBJECT: 6, _SPARSE: 6, _FUNCTION: 3, _OPAQUE: 4}
_MAX_PARTS = 200_000
_MISMATCH = "a variable's parts do not match its header"


def is_octave(data: bytes) -> bool:
    return b"Octave" in data[:116]


def checked(data: bytes) -> bytes:
    """The file, if its parts fit together. One from Octave comes back with its sizes corrected.

    Octave reckons an array's size before it writes it, and is wrong for some text. The error
    carries over to each cell or struct around that text, so there an array ends with its last part.
    """
    walk = _TagReader("<" if data[126:HEADER] == b"IM" else ">", is_octave(data))
    file, at, total = memoryview(bytearray(data) if walk.mending else data), HEADER, 0
    mended: list[bytes | memoryview] = [data[:HEADER]]
    while at < len(file):
        kind, size = struct.unpack_from(f"{walk.order}II", file, at)
        source, start = file, at
        if kind == _COMPRESSED:
            source, start = _unpacked(_slice(file, at + 8, size), total), 0
            total += len(source)
        end = walk.array(source, start)
        at = end if source is file and walk.mending else at + 8 + size
        if walk.mending:
            mended.append(source[start:end])
    return b"".join(mended) if walk.mending else data


def _unpacked(packed: memoryview, so_far: int) -> memoryview:
    stream, rest, whole = zlib.decompressobj(), packed, bytearray()
    while piece := stream.decompress(rest, 2**24):
        check_unpacked(so_far + len(whole) + len(piece))
        whole += piece
        rest = stream.unconsumed_tail
    if not stream.eof:
        raise ValueError("a variable ends early")
    return memoryview(whole)


def _slice(data: memoryview, start: int, size: int) -> memoryview:
    if start + size > len(data):
        raise ValueError("a variable ends early")
    return data[start : start + size]


class _TagReader:
    def __init__(self, order: str, mending: bool) -> None:
        self.order, self.mending = order, mending

    def array(self, data: memoryview, start: int) -> int:
        """Check the array whose tag is at `start`, and return where it ends."""
        kind, size = struct.unpack_from(f"{self.order}II", data, start)
        if kind != _MATRIX:
            raise ValueError("it holds something other than variables")
        if not size:
            return start + 8
        body = data[start + 8 :] if self.mending else _slice(data, start + 8, size)
        at, count = self._plain_parts(body)
        if (count or 0) > _MAX_PARTS:
            raise InputError(
                f"found an array of over {_MAX_PARTS:,} cells. Save the file without it."
            )
        if count is None:
            while at < size:
                at = self.array(body, at)
        for _ in range(count or 0):
            at = self.array(body, at)
        if self.mending:
            struct.pack_into(f"{self.order}I", data, start + 4, at)
        elif at < size:
            raise ValueError(_MISMATCH)
        return start + 8 + at

    def _plain_parts(self, body: memoryview) -> tuple[int, int | None]:
        """Where they end, and how many arrays follow them, if the header says."""
        first, at = self._part(body, 0)
        if len(first) != 8:
            raise ValueError(_MISMATCH)
        (flags,) = struct.unpack_from(f"{self.order}I", first)
        group, imaginary = flags & 0xFF, flags >> 11 & 1
        plain = _PLAIN_PARTS.get(group, 4 + imaginary) + (group == _SPARSE and imaginary)
        parts = [first]
        while len(parts) < plain:
            part, at = self._part(body, at)
            parts.append(part)
        if group >= _FUNCTION:
            return at, None
        size = math.prod(np.frombuffer(parts[1], f"{self.order}u4").tolist())
        check_unpacked(0 if group == _SPARSE else 8 * size)
        if group in (_STRUCT, _OBJECT):
            (width,) = struct.unpack_from(f"{self.order}I", parts[-2])
            return at, size * (len(parts[-1]) // max(width, 1))
        return at, size if group == _CELL else 0

    def _part(self, body: memoryview, at: int) -> tuple[memoryview, int]:
        kind, size = struct.unpack_from(f"{self.order}II", body, at)
        small = kind >> 16  # Up to four bytes share the eight with their tag.
        if kind & 0xFFFF not in _DATA_TYPES:
            raise ValueError(_MISMATCH)
        if small:
            return body[at + 4 : at + 4 + min(small, 4)], at + 8
        return _slice(body, at + 8, size), at + 8 + size + -size % 8
