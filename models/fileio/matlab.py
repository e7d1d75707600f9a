"""The variables of a MATLAB file, v5 to v7.3. Messages leave out its name, for the caller."""

import io
import math
import warnings
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from ..errors import InputError
from .binary import check_unpacked, parsing, read_bytes
from .matlab_layout import HEADER, checked, is_octave

_VERSIONS = {b"\x00\x01IM": 5, b"\x01\x00MI": 5, b"\x00\x02IM": 7, b"\x02\x00MI": 7}


def is_matlab(data: bytes) -> bool:
    return data.startswith(b"MATLAB ") or (
        data[124:HEADER] in _VERSIONS and data[:4].isascii() and data[:4].decode().isprintable()
    )


def read_variables(path: Path, *, dense: bool = True) -> dict[str, Any]:
    """Each variable by name.

    Numbers come as dense arrays of doubles (complex ones stay complex), whatever type they were
    stored in. Text comes as a `str`, a struct as a dict, and a cell array, a struct array or
    several rows of text as a list, in MATLAB's order. Objects, such as `ss`, are mat-io's own,
    or else a MatlabObject. With `dense` off, a sparse matrix stays sparse.
    """
    data = read_bytes(path)
    if not is_matlab(data):
        raise InputError("not a MATLAB file of v5 to v7.3. In MATLAB or Octave, save with '-v7'.")
    with parsing("MATLAB file"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if (version := _VERSIONS.get(data[124:HEADER])) is None:
            raise ValueError("its header has no version")
        if version == 5:
            data = checked(data)
        if find_spec("matio") and not (version == 5 and is_octave(data)):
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


class MatlabObject(dict[str, Any]):
    """The fields of an object of an old-style class, as all of Octave's control systems are."""

    def __init__(self, classname: str, fields: dict[str, Any]) -> None:
        super().__init__(fields)
        self.classname = classname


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
            if classname := getattr(value, "classname", None):
                made = [MatlabObject(str(classname), each) for each in made]
        elif value.dtype.kind in "UT":
            made = [str(item).rstrip() for item in items] or [""]
        else:
            return [self(item) for item in items]
        return made[0] if len(made) == 1 else made
