"""`jit` for programs that this package itself starts, where compiling is most of the time."""

from collections.abc import Callable
from typing import Any

import jax

# On CPU these about halve the time to compile, and the code is as fast.
_OPTIONS = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 1,
    "xla_llvm_disable_expensive_passes": True,
}


def quick_jit(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """`jax.jit`, for calls outside any trace. A jaxlib without these options does without."""
    compiled = jax.jit(function, compiler_options=_OPTIONS, **options)

    def call(*arguments: Any) -> Any:
        nonlocal compiled
        try:
            return compiled(*arguments)
        except jax.errors.JaxRuntimeError as error:
            if not any(name in str(error) for name in _OPTIONS):
                raise
        compiled = jax.jit(function, **options)
        return compiled(*arguments)

    return call
