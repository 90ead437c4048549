"""The settings that this package's arithmetic needs, whatever the program around it has chosen."""

import gc
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import jax
import numpy as np

# An infinite penalty is an ordinary value here, and NaN marks a failure that becomes a status.
_USUAL = (
    (jax.numpy_rank_promotion, "allow"),
    (jax.numpy_dtype_promotion, "standard"),
    (jax.debug_nans, False),
    (jax.debug_infs, False),
    (jax.check_tracer_leaks, False),
    (jax.default_matmul_precision, None),
)
_GUARDS = (
    jax.transfer_guard_host_to_device,
    jax.transfer_guard_device_to_device,
    jax.transfer_guard_device_to_host,
)


@contextmanager
def usual_settings() -> Iterator[None]:
    """JAX's defaults and a silent NumPy, in this thread only. Only what differs is touched."""
    with np.errstate(all="ignore"), ExitStack() as stack:
        for setting, usual in _USUAL:
            if setting.value != usual:
                stack.enter_context(setting(usual))  # type: ignore[arg-type, unused-ignore]
        if any(guard.value not in (None, "allow") for guard in _GUARDS):
            stack.enter_context(jax.transfer_guard("allow"))
        if jax.config.jax_disable_jit:  # type: ignore[attr-defined]
            stack.enter_context(jax.disable_jit(False))
        yield


@contextmanager
def collector_paused() -> Iterator[None]:
    """Tracing makes many objects and little garbage. Looking for it would add an eighth."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()
