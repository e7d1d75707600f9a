"""The arrays of a numpy .npz file. Messages leave out its name, for the caller."""

import io
import math
import zipfile
from typing import IO, Any

from numpy.lib import format as npy

from ..errors import InputError
from ..fileio.binary import check_unpacked, parsing

MAX_ARRAYS = 10_000


def read_arrays(data: bytes) -> dict[str, Any]:
    """Each array by name. Every size is checked before any array is read, and none is unpickled."""
    with parsing(".npz file"), zipfile.ZipFile(io.BytesIO(data)) as archive:
        members = archive.infolist()
        check_unpacked(sum(each.file_size for each in members))
        arrays = [each for each in members if each.filename.endswith(".npy")]
        if members and not arrays:
            raise InputError("found a zip file with no arrays. Save the plant with numpy.savez.")
        if len(arrays) > MAX_ARRAYS:
            raise InputError(f"found over {MAX_ARRAYS:,} arrays. Save the plant in a new file.")
        total = 0
        for each in arrays:
            # Only for these two does zipfile bound what one read unpacks.
            if each.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise InputError("found a compression that numpy never uses. Use numpy.savez.")
            with archive.open(each) as file:
                check_unpacked(total := total + _declared_size(file, each.filename[:-4]))
        found: dict[str, Any] = {}
        for each in arrays:
            with archive.open(each) as file:
                found[each.filename[:-4]] = npy.read_array(file, allow_pickle=False)
        return found


def _declared_size(file: IO[bytes], name: str) -> int:
    """The bytes that the header asks for, once its numbers are doubles."""
    start = io.BytesIO(file.read(2**14))
    first = npy.read_magic(start) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(start)
    if dtype.hasobject:
        raise InputError(
            f"{name[:40]}: found pickled Python objects, which are never loaded because they can "
            "run code. Save plain arrays: numpy.savez(file, A=A, B=B, C=C, D=D)."
        )
    if min(shape, default=0) < 0:
        raise ValueError("an array has a negative size")
    return math.prod(max(size, 1) for size in shape) * max(dtype.itemsize, 8)
