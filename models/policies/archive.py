"""Zip files, with a limit on what they unpack to."""

import io
import zipfile

from ..errors import InputError
from ..fileio.binary import check_unpacked


class Archive:
    def __init__(self, data: bytes) -> None:
        self._zip = zipfile.ZipFile(io.BytesIO(data))
        self.names = self._zip.namelist()
        check_unpacked(sum(each.file_size for each in self._zip.infolist()))

    def read(self, name: str) -> bytes:
        entry = self._zip.getinfo(name)
        # zipfile bounds the output of these two methods only, and a stated size can be false.
        if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise InputError(f"{name}: found an unusual compression. Zip it again with deflate.")
        with self._zip.open(entry) as file:
            return file.read(entry.file_size + 1)
