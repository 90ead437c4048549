"""Checks of arguments, whose errors name the argument."""

import math
import numbers
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxsmooth._backend.arrays import namespace
from jaxsmooth._backend.host.forks import fork_error, xla_is_lost
from jaxsmooth._backend.types import Array


class PrecisionError(TypeError, ValueError):
    """Raised where float64 is needed, and has been lost."""


def as_array(value: ArrayLike) -> Array:
    """An array from a list, a series or an array. JAX arrays stay where they are, if XLA runs."""
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        raise ValueError(
            "A masked array would lose its mask. Fill it, and give the masked rows weight zero."
        )
    if not isinstance(value, jax.Array):
        return namespace(value).asarray(value)
    if isinstance(value, jax.core.Tracer) or not xla_is_lost():
        return value
    if not value.is_ready():  # type: ignore[attr-defined, unused-ignore]
        raise fork_error()
    return np.asarray(value)


def is_readable(array: Array | None) -> bool:
    """Whether this process can have the values."""
    if isinstance(array, jax.core.Tracer):
        return False
    return not isinstance(array, jax.Array) or array.is_fully_addressable


def x64_is_on() -> bool:
    return jax.config.read("jax_enable_x64")


def as_real(value: ArrayLike, name: str) -> Array:
    """`value` in float64. With x64 off, narrower floats and traced arrays are in float32."""
    array = as_array(value)
    floating = jnp.issubdtype(array.dtype, jnp.floating)
    if not floating and array.dtype.kind not in "biu":
        raise ValueError(f"{name} must hold real numbers, not {array.dtype}.")
    if not x64_is_on():
        if floating and array.dtype.itemsize < 8:
            return array if array.dtype == np.float32 else array.astype(np.float32)
        if isinstance(array, jax.Array) and not floating and not is_readable(array):
            return _counted_in_float32(array)
        array = np.asarray(array) if is_readable(array) else array
    return array if array.dtype == np.float64 else array.astype(float)


def _counted_in_float32(whole: jax.Array) -> Array:
    """An integer that float32 would round becomes NaN, which a fit reports."""
    real = whole.astype(np.float32)
    return jnp.where(real.astype(whole.dtype) == whole, real, np.nan)


def as_codes(value: ArrayLike, name: str) -> Array:
    """`value` as integer codes."""
    array = as_array(value)
    if array.dtype.kind not in "biu":
        raise ValueError(
            f"{name} must be integer codes from 0, not {array.dtype}. "
            "numpy.unique(labels, return_inverse=True) makes them."
        )
    return array.astype(int)


def as_size(value: int, name: str, least: int = 1) -> int:
    """`value` as a static size."""
    if isinstance(value, jax.core.Tracer) or np.asarray(value).dtype.kind not in "iu":
        raise ValueError(f"{name} sets the shape of arrays, so it must be a Python integer.")
    if value < least:
        raise ValueError(f"{name} must be at least {least}, not {value}.")
    return int(value)


def choice(value: object, name: str, allowed: Sequence[str]) -> str:
    """One of the allowed words, given in any case, in lower case."""
    if not isinstance(value, str) or value.lower() not in allowed:
        raise ValueError(f"{name} must be {' or '.join(map(repr, allowed))}, not {value!r:.60}.")
    return value.lower()


def positive(value: Any, name: str, below: float = math.inf) -> float:
    """`value` as a float, strictly between zero and `below`."""
    number = value.item() if getattr(value, "shape", None) == () else value
    if (
        isinstance(number, bool)
        or not isinstance(number, numbers.Real)
        or not 0 < float(number) < below
    ):
        limit = "a positive number" if below == math.inf else f"between 0 and {below:g}"
        raise ValueError(f"{name} must be {limit}, not {value!r:.60}.")
    return float(number)


def one_of(given: object, keyword: str, allowed: list[str]) -> str:
    """One of the allowed words, spelt exactly."""
    if not isinstance(given, str) or given not in allowed:
        raise ValueError(f"{keyword} must be one of {allowed}, not {given!r:.60}.")
    return given
