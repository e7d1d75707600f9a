"""The variables of a MATLAB file, v5 to v7.3. Messages leave out its name, for the caller."""

import io
import math
import struct
import warnings
import zlib
from collections.abc import Iterator
from importlib.util import find_spec
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from .binary import check_unpacked, parsing, read_bytes
from .errors import InputError

_HEADER, _MATRIX, _COMPRESSED = 128, 14, 15
_DATA_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CELL, _STRUCT, _OBJECT, _SPARSE, _FUNCTION, _OPAQUE = 1, 2, 3, 5, 16, 17
# How many parts of an array come before any nested arrays. Real numbers and text have four.
_PLAIN_PARTS = {_CELL: 3, _STRUCT: 5, _OBJECT: 6, _SPARSE: 6, _FUNCTION: 3, _OPAQUE: 4}
_MAX_PARTS = 200_000
_VERSIONS = {b"\x00\x01IM": 5, b"\x01\x00MI": 5, b"\x00\x02IM": 7, b"\x02\x00MI": 7}


def is_matlab(data: bytes) -> bool:
    return data.startswith(b"MATLAB ") or (
        data[124:_HEADER] in _VERSIONS and data[:4].isascii() and data[:4].decode().isprintable()
    )


def read_variables(path: Path, *, dense: bool = True) -> dict[str, Any]:
    """Each variable by name.

    Numbers come as dense arrays of doubles (complex ones stay complex), whatever type they were
    stored in. Text comes as a `str`, a struct as a dict, and a cell array, a struct array or
    several rows of text as a list, in MATLAB's order. Objects, such as `ss`, are mat-io's own.
    With `dense` off, a sparse matrix stays sparse.
    """
    data = read_bytes(path)
    if not is_matlab(data):
        raise InputError("not a MATLAB file of v5 to v7.3. In MATLAB, save it with '-v7'.")
    with parsing("MATLAB file"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if (version := _VERSIONS.get(data[124:_HEADER])) is None:
            raise ValueError("its header has no version")
        if version == 5:
            _check_v5(data)
        if find_spec("matio"):
            from matio import load_from_mat

            if version == 7:
                _check_v73(path)
            found = load_from_mat(str(path), spmatrix=False)
        elif version == 5:
            from scipy.io import loadmat

            found = loadmat(io.BytesIO(data))
        else:
            raise InputError(
                "reading a v7.3 file needs the package mat-io. Run: pip install 'stealthbound[mat]'"
            )
        plain = _Converter(dense)
        return {name: plain(each) for name, each in found.items() if not name.startswith("__")}


def _check_v5(data: bytes) -> None:
    """Walk the file first: the compiled readers trust its tags, and crash on a wrong one."""
    order = "<" if data[126:_HEADER] == b"IM" else ">"
    total = 0
    for kind, body in _elements(memoryview(data)[_HEADER:], order, align=1):
        if kind == _COMPRESSED:
            stream, rest, whole = zlib.decompressobj(), body, bytearray()
            while piece := stream.decompress(rest, 2**24):
                check_unpacked(total := total + len(piece))
                whole += piece
                rest = stream.unconsumed_tail
            kind, body = next(_elements(memoryview(whole), order))
        if kind != _MATRIX:
            raise ValueError("it holds something other than variables")
        _check_matrix(body, order)


def _elements(data: memoryview, order: str, align: int = 8) -> Iterator[tuple[int, memoryview]]:
    at = 0
    while at < len(data):
        kind, size = struct.unpack_from(f"{order}II", data, at)
        if kind >> 16:  # Up to four bytes share the eight with their tag.
            yield kind & 0xFFFF, data[at + 4 : at + 4 + min(kind >> 16, 4)]
            at += 8
            continue
        if at + 8 + size > len(data):
            raise ValueError("a variable ends early")
        yield kind, data[at + 8 : at + 8 + size]
        at += 8 + size + -size % align


def _check_matrix(body: memoryview, order: str) -> None:
    if not (parts := list(islice(_elements(body, order), _MAX_PARTS + 1))):
        return
    if len(parts) > _MAX_PARTS:
        raise InputError(f"found an array of over {_MAX_PARTS:,} cells. Save the file without it.")
    (flags,) = struct.unpack_from(f"{order}I", parts[0][1])
    group, imaginary = flags & 0xFF, flags >> 11 & 1
    plain = _PLAIN_PARTS.get(group, 4 + imaginary) + (group == _SPARSE and imaginary)
    kinds, nested = [kind for kind, _ in parts], parts[plain:]
    holds = len(parts[0][1]) == 8 and len(parts) >= plain and set(kinds[:plain]) <= _DATA_TYPES
    holds = holds and set(kinds[plain:]) <= {_MATRIX}
    if holds and group < _FUNCTION:
        size = math.prod(np.frombuffer(parts[1][1], f"{order}u4").tolist())
        check_unpacked(0 if group == _SPARSE else 8 * size)
        if group in (_STRUCT, _OBJECT):
            (width,) = struct.unpack_from(f"{order}I", parts[plain - 2][1])
            size *= len(parts[plain - 1][1]) // max(width, 1)
        holds = len(nested) == (size if group in (_CELL, _STRUCT, _OBJECT) else 0)
    if not holds:
        raise ValueError("a variable's parts do not match its header")
    for _, each in nested:
        _check_matrix(each, order)


def _check_v73(path: Path) -> None:
    import h5py

    total = 0
    with h5py.File(path, "r") as file:
        links: list[tuple[str, Any]] = []
        file.visititems_links(lambda name, link: links.append((name, link)))
        for name, link in links:
            item = file[name] if isinstance(link, h5py.HardLink) else None
            if item is None or (
                isinstance(item, h5py.Dataset) and (item.external or item.is_virtual)
            ):
                raise InputError(f"{name}: found a link to data elsewhere. Save it from MATLAB.")
            if isinstance(item, h5py.Dataset):
                total += (item.size or 0) * max(item.dtype.itemsize, 8)
                check_unpacked(total)


class _Converter:
    """Counts the bytes that it makes: a sparse matrix can be tiny on disk and huge when dense."""

    def __init__(self, dense: bool) -> None:
        self._dense = dense
        self._total = 0

    def __call__(self, value: Any) -> Any:
        if sparse.issparse(value):
            if value.format == "csc":
                value.check_format(full_check=True)
            if not self._dense:
                return value
            check_unpacked(self._total + 8 * math.prod(value.shape))
            value = value.toarray()
        if not isinstance(value, np.ndarray):
            return value
        self._total += 8 * value.size
        check_unpacked(self._total)
        if value.dtype.kind in "biufc":
            return np.array(value, dtype=complex if value.dtype.kind == "c" else float)
        items: Any = value.ravel(order="F")
        if names := value.dtype.names:
            made = [{name: self(item[name]) for name in names} for item in items]
        elif value.dtype.kind in "UT":
            made = [str(item).rstrip() for item in items] or [""]
        else:
            return [self(item) for item in items]
        return made[0] if len(made) == 1 else made
