"""Handing columns back as a frame of the user's own library."""

import importlib
from collections.abc import Mapping
from contextlib import suppress

import numpy as np

from jaxsmooth._backend.types import Frame

_LIBRARIES = ("pandas", "polars", "pyarrow")


def library_of(data: Frame) -> str | None:
    """The name of the library that made a frame."""
    roots = (cls.__module__.partition(".")[0] for cls in type(data).__mro__)
    return next((root for root in roots if root in _LIBRARIES), None)


def _for_polars(values: np.ndarray) -> np.ndarray:
    """polars knows no times in seconds."""
    seconds = values.dtype.kind in "Mm" and np.datetime_data(values.dtype)[0] == "s"
    return values.astype(f"{values.dtype.kind}8[ms]") if seconds else values


def make_frame(columns: dict[str, np.ndarray], library: str | None, index: object = None) -> Frame:
    """A frame of `library`, or else of the first one installed. `index` is for pandas."""
    for name in (library,) if library else _LIBRARIES:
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
    """The frame with these columns of UTC times each shown in its zone."""
    for name, zone in zones.items():
        import narwhals.stable.v2 as nw

        zone = zone.partition(",")[0]
        zone = zone[3:] if zone[:4] in ("UTC+", "UTC-") else zone
        zoned = nw.from_native(frame).with_columns(nw.col(name).dt.replace_time_zone("UTC"))
        with suppress(Exception):  # a zone that this library does not know stays UTC
            zoned = zoned.with_columns(nw.col(name).dt.convert_time_zone(zone))
        frame = zoned.to_native()
    return frame
