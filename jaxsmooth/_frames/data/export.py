"""Handing the columns of a result back as a frame of the library that the user works with."""

import importlib
from collections.abc import Mapping
from contextlib import suppress

import numpy as np

from jaxsmooth._backend.types import Frame

_LIBRARIES = ("pandas", "polars", "pyarrow")


def library_of(data: Frame) -> str | None:
    """The name of the library that defines a frame's class or one of its bases, if we know it."""
    for cls in type(data).__mro__:
        package = cls.__module__.partition(".")[0]
        if package in _LIBRARIES:
            return package
    return None


def _for_polars(values: np.ndarray) -> np.ndarray:
    """The values, with times in seconds changed to milliseconds: polars has no unit of seconds."""
    if values.dtype.kind in "Mm" and np.datetime_data(values.dtype)[0] == "s":
        return values.astype(f"{values.dtype.kind}8[ms]")
    return values


def make_frame(columns: dict[str, np.ndarray], library: str | None, index: object = None) -> Frame:
    """A frame of `library`, or else of the first one installed. `index` is for pandas."""
    candidates = (library,) if library else _LIBRARIES
    for name in candidates:
        try:
            module = importlib.import_module(name)
        except ImportError:
            continue
        if name == "pandas":
            return module.DataFrame(columns, index=index)
        if name == "pyarrow":
            return module.table(columns)
        return module.DataFrame({key: _for_polars(values) for key, values in columns.items()})
    raise ImportError("to_frame needs pandas, polars or pyarrow. Install one of them.")


def with_zones(frame: Frame, zones: Mapping[str, str]) -> Frame:
    """The frame, with some of its columns of UTC times converted to the zones given by name."""
    for name, zone in zones.items():
        import narwhals.stable.v2 as nw

        zone = zone.partition(",")[0]  # of several zones, the first
        if zone.startswith(("UTC+", "UTC-")):
            zone = zone.removeprefix("UTC")
        zoned = nw.from_native(frame).with_columns(nw.col(name).dt.replace_time_zone("UTC"))
        with suppress(Exception):  # a zone that this library does not know stays UTC
            zoned = zoned.with_columns(nw.col(name).dt.convert_time_zone(zone))
        frame = zoned.to_native()
    return frame
