"""Matrices that a model file keeps in files beside it."""

import io
import math
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError, located, suggest
from ..fileio.binary import parsing, read_bytes
from ..fileio.notation import NUMBER, TYPOGRAPHY, entry, split
from ..fileio.text import decode, system_name
from ..size_limits import MAX_MODEL_BYTES, MAX_SIZE, check_size

_REFERENCE = re.compile(r"([^\n]{1,1000}\.(csv|tsv|txt|dat|npy|mat))(?::([\w.]+))?", re.IGNORECASE)
_MATRICES = {
    "plant": ("A", "B", "C", "D", "num", "den", "delay", "output_delay"),
    "noise": ("process", "sensor", "process_bound", "sensor_bound", "input", "input_bound"),
    "controller": ("K", "Q", "R", "Ki", "A", "B", "C", "D"),
    "detector": ("taps", "A", "B", "C", "D"),
    "observer": ("L",),
}


def names_file(value: object) -> bool:
    return isinstance(value, str) and bool(_REFERENCE.fullmatch(value))


def inline_files(data: dict[str, Any], folder: Path) -> bool:
    """Put each file's numbers in place of its name, in MATLAB's notation. True if there was one."""
    found = False
    for name, keys in _MATRICES.items():
        tables = data[name] if isinstance(data.get(name), list) else [data.get(name)]
        for table, key in ((t, key) for t in tables if isinstance(t, dict) for key in keys):
            if isinstance(value := table.get(key), str) and (to := _REFERENCE.fullmatch(value)):
                with located(f"{name}.{key}: {to[1]}"):
                    path = folder / system_name(to[1].replace("\\", "/"))
                    rows = _read(path, to[2].lower(), to[3], key)
                table[key], found = f"[{'; '.join(' '.join(row) for row in rows)}]", True
    return found


def _read(path: Path, kind: str, variable: str | None, key: str) -> list[list[str]]:
    if "\0" in str(path):
        raise InputError("no such file. Check the path.")
    if kind == "mat":
        return _words(_variable(path, variable, key))
    if variable:
        raise InputError(f"only a .mat file has variables. Remove ':{variable}'.")
    data = read_bytes(path)
    if len(data) > MAX_MODEL_BYTES:
        raise InputError(f"larger than {MAX_MODEL_BYTES >> 20} MB. Reduce the model.")
    return _words(_npy(data)) if kind == "npy" else _delimited(decode(data)[0])


def _variable(path: Path, variable: str | None, key: str) -> Any:
    from ..fileio.matlab import read_variables

    value: Any = read_variables(path)
    for part in (variable or (next(iter(value)) if len(value) == 1 else key)).split("."):
        known = value if isinstance(value, Mapping) else {}
        if part not in known:
            raise InputError(
                f"has no variable '{part}'. Name one, as in \"{path.name}:name\". "
                f"{suggest(part, known) if known else ''}".rstrip()
            )
        value = known[part]
    return value


def _npy(data: bytes) -> np.ndarray:
    """Read from the header, so that a false size allocates nothing and no pickle is run."""
    file, npy = io.BytesIO(data), np.lib.format
    with parsing(".npy file"):
        old = npy.read_magic(file) == (1, 0)
        shape, fortran, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(
            file
        )
        check_size(max(shape, default=1), "the array", "rows or columns")
        if dtype.hasobject:
            raise InputError("holds Python objects. Save an array of real numbers.")
        flat = np.frombuffer(data, dtype, math.prod(shape), file.tell())
        return flat.reshape(shape, order="F" if fortran else "C")


def _words(array: object) -> list[list[str]]:
    if not isinstance(array, np.ndarray) or array.dtype.kind not in "iuf" or array.ndim > 2:
        raise InputError("not a matrix of real numbers. Save one that is.")
    check_size(max(array.shape, default=1), "the array", "rows or columns")
    return [[str(each) for each in row] for row in np.atleast_2d(array)]


def _delimited(text: str) -> list[list[str]]:
    text = re.sub(r'[#%][^\r\n]*+|"|\Asep=.', "", text.translate(TYPOGRAPHY))
    separator = next((mark for mark in ";\t," if mark in text), None)
    points = "." in text
    rows: list[list[str]] = []
    for match in re.finditer(r"[^\r\n]++", text):
        if not (line := match[0].rstrip(",; \t").strip(" ")):
            continue
        if len(rows) == MAX_SIZE:
            raise InputError(f"more rows than the limit of {MAX_SIZE}. Reduce the model.")
        where = f"row {len(rows) + 1}"
        words = [word.strip() for word in split(line, separator or r"\s++", where)]
        if separator != ",":
            words = [_decimal_point(word, where, points) for word in words]
        for column, word in enumerate(words, 1):
            if not re.fullmatch(NUMBER, word, re.IGNORECASE | re.ASCII):
                raise InputError(
                    f"{where}, column {column}: wanted a number, found {word[:40]!r}. "
                    "The file must hold the matrix alone, with no header or labels."
                )
            entry(word, where)
        rows.append(words)
    return rows


def _decimal_point(word: str, where: str, points: bool) -> str:
    if points and "," in word:
        raise InputError(
            f"{where}: found {word[:40]!r} in a file that also has decimal points. "
            "Use one decimal mark, one separator, and no marks between thousands."
        )
    return word.replace(",", ".")
