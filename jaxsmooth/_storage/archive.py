"""The container: a zip file that holds one JSON document, and its arrays as .npy files."""

import io
import json
import math
import os
import secrets
import shutil
import zipfile
import zlib
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

FORMAT = "jaxsmooth fit"
VERSION = 1
_DOCUMENT = "fit.json"
_KINDS = "biufUMm"
# What zipfile, zlib, json and NumPy raise on bytes that are not what they should be.
_UNREADABLE = (
    zipfile.BadZipFile,
    zlib.error,
    ArithmeticError,
    EOFError,
    KeyError,
    OSError,
    RuntimeError,
    TypeError,
    ValueError,
)


def as_path(path: object) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"path must be the name of a file, not {type(path).__name__}.")
    return Path(path).expanduser()


def damaged(path: Path, cause: object) -> ValueError:
    return ValueError(f"{path} is truncated or damaged ({cause!s:.200}). Copy or save it again.")


def _flatten(node: Any, name: str, arrays: dict[str, np.ndarray]) -> Any:
    """`node` as JSON. Its arrays move to `arrays`, under their places in the document."""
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
    if array.dtype.kind not in _KINDS:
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


def write(path: Path, content: dict[str, Any]) -> None:
    """Write beside `path` and then rename, so that it never holds half a file."""
    arrays: dict[str, np.ndarray] = {}
    document = {"format": FORMAT, "version": VERSION, **_flatten(content, "", arrays)}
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
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from None
    finally:
        if partial.exists():
            partial.unlink()


def _read_array(data: bytes) -> np.ndarray:
    """One .npy file. Its header is checked before anything is allocated."""
    stream, npy = io.BytesIO(data), np.lib.format
    reader = {(1, 0): npy.read_array_header_1_0, (2, 0): npy.read_array_header_2_0}
    shape, _, dtype = reader[npy.read_magic(stream)](stream)  # type: ignore[index, unused-ignore]
    if dtype.kind not in _KINDS or math.prod(shape) * dtype.itemsize != len(data) - stream.tell():
        raise ValueError("an array is not plain data of the size that it declares")
    array = npy.read_array(io.BytesIO(data), allow_pickle=False)
    return array.astype(dtype.newbyteorder("="), copy=False)


def _inflate(node: Any, archive: zipfile.ZipFile) -> Any:
    if isinstance(node, list):
        return [_inflate(value, archive) for value in node]
    if not isinstance(node, dict):
        return node
    if "$array" in node:
        return _read_array(archive.read(node["$array"]))
    if "$float" in node:
        return float(node["$float"])
    return {key: _inflate(value, archive) for key, value in node.items()}


def read(path: Path) -> dict[str, Any]:
    """The document, with its arrays in place."""
    foreign = ValueError(f"{path} is not a jaxsmooth fit. load reads the files of Fit.save.")
    with path.open("rb") as file:
        start = file.read(4)
        if not b"PK\x03\x04".startswith(start):
            raise foreign
        try:
            archive = zipfile.ZipFile(file)
            document = None
            if _DOCUMENT in archive.namelist():
                document = json.loads(archive.read(_DOCUMENT))
            ours = isinstance(document, dict) and document.get("format") == FORMAT
            if ours and document["version"] == VERSION:  # type: ignore[index]
                return _inflate(document, archive)
        except _UNREADABLE as error:
            raise damaged(path, error if start else "it is empty") from None
    if not ours:
        raise foreign
    version = document["version"]  # type: ignore[index]
    if not isinstance(version, int) or version < VERSION:
        raise damaged(path, f"its format is {version!r}")
    raise ValueError(
        f"{path} has format {version}, and this jaxsmooth reads up to {VERSION}. Upgrade jaxsmooth."
    )
