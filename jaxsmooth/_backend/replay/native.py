"""Steps of a trace that call a NumPy function, such as a factorisation."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any

import jax
import numpy as np

from jaxsmooth._backend.host.settings import collector_paused, usual_settings

_recording = ContextVar("recording", default=False)

# `jax.extend` has this class, but is slow to import, and every plain fit comes here.
_native = type(jax.lax.add_p)("native")
_native.def_abstract_eval(lambda *_, function, shape: jax.core.ShapedArray(shape, np.dtype(float)))


@contextlib.contextmanager
def recording() -> Iterator[None]:
    """What is traced in here is for NumPy alone. Without `jit`, no cache can hand it to XLA."""
    token = _recording.set(True)
    try:
        with usual_settings(), collector_paused(), jax.disable_jit(), jax.enable_x64(True):
            yield
    finally:
        _recording.reset(token)


def is_recording() -> bool:
    return _recording.get()


def native(function: Callable[..., np.ndarray], shape: tuple[int, ...], *arguments: Any) -> Any:
    """`function(*arguments)`, which has this shape and no derivative. Only while recording.

    An argument that varies with the point arrives with a leading axis of points, and the result
    then needs one too. A leaf that is not an array arrives as it is.
    """
    return _native.bind(*arguments, function=function, shape=tuple(shape))


@functools.partial(jax.custom_vjp, nondiff_argnums=(0, 1, 2, 3))
def native_linear(
    forward: Callable[..., np.ndarray],
    backward: Callable[..., np.ndarray],
    shape: tuple[int, ...],
    operand_shape: tuple[int, ...],
    operand: Any,
    *constants: Any,
) -> Any:
    """`forward(operand, *constants)`, for a linear map whose transpose is `backward`."""
    return native(forward, shape, operand, *constants)


def _forward(*arguments: Any) -> tuple[Any, tuple[Any, ...]]:
    return native_linear(*arguments), arguments[5:]


def _backward(*arguments: Any) -> tuple[Any, ...]:
    _, backward, _, operand_shape, constants, change = arguments
    return native(backward, operand_shape, change, *constants), *[None] * len(constants)


native_linear.defvjp(_forward, _backward)
