"""Handing columns back as a frame of the user's own library."""

import importlib
from typing import Any

import numpy as np

_LIBRARIES = ("pandas", "polars", "pyarrow")


def library_of(data: Any) -> str | None:
    """The name of the library that made a frame."""
    roots = (cls.__module__.partition(".")[0] for cls in type(data).__mro__)
    return next((root for root in roots if root in _LIBRARIES), None)


def make_frame(columns: dict[str, np.ndarray], library: str | None, index: Any = None) -> Any:
    """A frame of `library`, or else of the first one installed. `index` is for pandas."""
    for name in (library,) if library else _LIBRARIES:
        try:
            module = importlib.import_module(name)
        except ImportError:
            continue
        if name == "pandas":
            return module.DataFrame(columns, index=index)
        return module.DataFrame(columns) if name == "polars" else module.table(columns)
    raise ImportError("to_frame needs pandas, polars or pyarrow. Install one of them.")
