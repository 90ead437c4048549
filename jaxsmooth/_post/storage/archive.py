"""The file of a saved fit: a zip archive with one JSON document, and its arrays as .npy files.

In the document, `{"$array": name}` stands for the array in the member of that name, and
`{"$float": "inf"}` for a number that JSON cannot write.
"""

import errno
import json
import math
import os
import secrets
import shutil
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from jaxsmooth._backend.memory import TooLargeError
from jaxsmooth._post.storage.members import ARRAY_KINDS, MemberReader

FORMAT = "jaxsmooth fit"
VERSION = 5  # the newest format; each has all the fields and values of the one before, and more
_DOCUMENT = "fit.json"
# The errors by which a system says that it does not let a folder be opened or synced.
_NO_SYNC = (errno.EACCES, errno.EPERM, errno.EINVAL, errno.EBADF, errno.ENOTSUP, errno.ENOSYS)


def as_path(path: object) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"path must be the name of a file, not {type(path).__name__}.")
    return Path(path).expanduser()


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Report any error as damage to the file: on bad bytes, zipfile, json and NumPy raise many."""
    try:
        yield
    except TooLargeError as error:
        raise TooLargeError(f"{path} cannot be loaded. {error}") from None
    except Exception as error:
        cause = f"{str(error) or type(error).__name__:.200}"
        raise ValueError(
            f"{path} is truncated or damaged ({cause}). Copy or save it again."
        ) from None


def _flatten(node: Any, name: str, arrays: dict[str, np.ndarray]) -> Any:
    """Make a node fit for JSON. Its arrays move to `arrays`, named by their path from the top."""
    if isinstance(node, dict):
        return {key: _flatten(value, f"{name}{key}/", arrays) for key, value in node.items()}
    if isinstance(node, list | tuple):
        return [_flatten(value, f"{name}{i}/", arrays) for i, value in enumerate(node)]
    if isinstance(node, np.generic):
        node = node.item()
    if node is None or isinstance(node, str | int):
        return node
    if isinstance(node, float):
        return node if math.isfinite(node) else {"$float": str(node)}
    array = np.asarray(node)
    if array.dtype.kind not in ARRAY_KINDS:
        raise ValueError(
            f"The fit cannot be saved: {name[:-1]} holds values of type {array.dtype}."
        )
    arrays[f"{name[:-1]}.npy"] = array
    return {"$array": f"{name[:-1]}.npy"}


def _write_zip(file: BinaryIO, text: str, arrays: dict[str, np.ndarray]) -> None:
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        with archive.open(_DOCUMENT, "w") as member:
            member.write(text.encode())
        for name, array in arrays.items():
            with archive.open(name, "w", force_zip64=array.nbytes > 2**30) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def _sync(folder: Path) -> None:
    """Write a folder to the disk, without which a rename might not survive a power cut."""
    try:
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
    except OSError as error:
        if error.errno not in _NO_SYNC:
            raise


def write(path: Path, content: dict[str, Any], version: int) -> None:
    """Write a file beside `path` and then rename it, so that `path` never holds half a file."""
    arrays: dict[str, np.ndarray] = {}
    document = {"format": FORMAT, "version": version, **_flatten(content, "", arrays)}
    text = json.dumps(document, indent=1, allow_nan=False)
    target = Path(os.path.realpath(path))
    if target.exists() and not target.is_file():
        raise ValueError(f"{path} is not a regular file. Give the name of a file to write.")
    partial = target.with_name(f".{secrets.token_hex(8)}.partial")
    try:
        with partial.open("xb") as file:
            if target.exists():
                shutil.copymode(target, partial)
            _write_zip(file, text, arrays)
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, target)
        _sync(target.parent)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from None
    finally:
        if partial.exists():
            partial.unlink()


def _inflate(node: Any, members: MemberReader) -> Any:
    """The inverse of `_flatten`."""
    if isinstance(node, list):
        return [_inflate(value, members) for value in node]
    if not isinstance(node, dict):
        return node
    if "$array" in node:
        return members.array(node["$array"])
    if "$float" in node:
        return float(node["$float"])
    return {key: _inflate(value, members) for key, value in node.items()}


def read(path: Path) -> dict[str, Any]:
    """Read the document, with its arrays in place."""
    foreign = ValueError(f"{path} is not a jaxsmooth fit. load reads the files of Fit.save.")
    with path.open("rb") as file:
        start = file.read(4)
        if not b"PK\x03\x04".startswith(start):  # a zip file's first bytes, or what is left of them
            raise foreign
        with reading(path):
            if not start:
                raise ValueError("it is empty")
            members = MemberReader(file)
            document = members.document(_DOCUMENT) if _DOCUMENT in members else None
        if not isinstance(document, dict) or document.get("format") != FORMAT:
            raise foreign
        version = document.get("version")
        if type(version) is int and version > VERSION:
            raise ValueError(
                f"{path} has format {version}, and this jaxsmooth reads up to {VERSION}. "
                "Upgrade jaxsmooth."
            )
        with reading(path):
            if type(version) is not int or version < 1:
                raise ValueError(f"its format is {version!r}")
            return _inflate(document, members)
