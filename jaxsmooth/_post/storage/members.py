"""Read the members of a zip file without trusting any size that it declares.

A small, damaged file can declare a vast array. So each size is checked against the length of the
file, and against the memory that is left, before anything of that size is allocated.
"""

import io
import json
import math
import zipfile
from typing import IO, Any

import numpy as np

from jaxsmooth._backend.memory import check_bytes

ARRAY_KINDS = "biufUMm"  # NumPy's kinds of plain data, which need no pickle
_MOST_INFLATION = 1032  # one deflated byte cannot stand for more bytes than this
_HEADER = 4096  # the bytes of a .npy file that are read before its size is known
_CHUNK = 2**20  # the bytes that are inflated at once
# A document may have `_LONG` bytes, or `_GROWTH` times its compressed size if that is more. Once it
# is parsed, it takes up to `_GROWTH` times its length in memory.
_LONG = 2**26
_GROWTH = 30


def check_memory(needed: float) -> None:
    check_bytes(needed, "Load it where more is free.", "The saved fit")


def _header(start: io.BytesIO) -> tuple[tuple[int, ...], bool, np.dtype]:
    """Read the header of a .npy file: the shape, whether the order is Fortran's, and the type."""
    npy = np.lib.format
    readers = {(1, 0): npy.read_array_header_1_0, (2, 0): npy.read_array_header_2_0}
    version = npy.read_magic(start)
    if version not in readers:
        raise ValueError("an array has an unknown header")
    return readers[version](start)  # type: ignore[index, unused-ignore]


def _fill(buffer: np.ndarray, member: IO[bytes]) -> None:
    """Fill a buffer. zipfile inflates only what is asked for, and tests the checksum at the end."""
    for first in range(0, len(buffer), _CHUNK):
        part = buffer[first : first + _CHUNK]
        data = member.read(len(part))
        if len(data) < len(part):
            raise ValueError("a member is shorter than the size that it declares")
        part[:] = np.frombuffer(data, np.uint8)


class MemberReader:
    """Reads each member at most once, so that the length of the file bounds the work."""

    def __init__(self, file: IO[bytes]) -> None:
        self._unread = file.seek(0, io.SEEK_END)
        self._archive = zipfile.ZipFile(file)
        self._entries = {entry.filename: entry for entry in self._archive.infolist()}

    def __contains__(self, name: str) -> bool:
        return name in self._entries

    def _take(self, name: str) -> zipfile.ZipInfo:
        """Check a member's entry, and count it as read."""
        if name not in self._entries:
            raise ValueError(f"it lacks the member {name!r}, or uses it twice")
        entry = self._entries.pop(name)
        if entry.flag_bits & 1:
            raise ValueError(f"{name} is encrypted")
        if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise ValueError(f"{name} has an unknown compression, method {entry.compress_type}")
        self._unread -= entry.compress_size
        if self._unread < 0 or entry.file_size > _MOST_INFLATION * entry.compress_size:
            raise ValueError(f"{name} declares a size that the file cannot hold")
        return entry

    def document(self, name: str) -> Any:
        entry = self._take(name)
        if entry.file_size > max(_LONG, _GROWTH * entry.compress_size):
            raise ValueError(f"{name} declares a size far beyond any fit's")
        check_memory(_GROWTH * entry.file_size)
        with self._archive.open(entry) as member:
            return json.loads(member.read(entry.file_size))

    def array(self, name: str) -> np.ndarray:
        entry = self._take(name)
        with self._archive.open(entry) as member:
            start = io.BytesIO(member.read(_HEADER))
            shape, by_column, dtype = _header(start)
            size = entry.file_size - start.tell()
            plain = dtype.kind in ARRAY_KINDS and dtype.itemsize and min(shape, default=0) >= 0
            if not plain or math.prod(shape) * dtype.itemsize != size:
                raise ValueError(f"{name} is not plain data of the size that it declares")
            check_memory(2 * size)
            buffer = np.empty(size, np.uint8)
            first = start.read()  # the data that was read along with the header
            buffer[: len(first)] = np.frombuffer(first, np.uint8)
            _fill(buffer[len(first) :], member)
        array = buffer.view(dtype).reshape(shape, order="F" if by_column else "C")
        return array.astype(dtype.newbyteorder("="), copy=False)
