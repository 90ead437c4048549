"""`jit` for programs that this package itself starts, where compiling is most of the time."""

import functools
from collections.abc import Callable, Sequence
from typing import ParamSpec, TypeVar

import jax

from jaxsmooth._core.threads import scipy_lapack
from jaxsmooth._host.devices import placed, platform_of

_P = ParamSpec("_P")
_R = TypeVar("_R")

# On CPU these about halve the time to compile, and the code is as fast.
_OPTIONS = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 1,
    "xla_llvm_disable_expensive_passes": True,
}
_refused: set[str] = set()  # jaxlib 0.12 has no switch for the fusion emitters


def quick_jit(
    function: Callable[_P, _R], static_argnums: Sequence[int] = (), donated: Sequence[int] = ()
) -> Callable[_P, _R]:
    """`jax.jit`, for calls outside any trace. It runs where its arguments are `placed`.

    The options go only to a CPU, and one that this jaxlib lacks is left out.
    """

    @functools.cache
    def compiled(*names: str) -> Callable[..., _R]:
        chosen = {name: _OPTIONS[name] for name in names}
        return jax.jit(
            function, static_argnums=static_argnums, donate_argnums=donated, compiler_options=chosen
        )

    def call(*arguments: _P.args, **keywords: _P.kwargs) -> _R:
        scipy_lapack()  # XLA calls it, so it must keep to the limit on threads
        given = dict(enumerate(arguments))
        arrays = placed({i: own for i, own in given.items() if i not in static_argnums})
        wanted = _OPTIONS if platform_of(arrays) == "cpu" else ()
        while True:
            names = tuple(name for name in wanted if name not in _refused)
            try:
                return compiled(*names)(*(given | arrays).values(), **keywords)
            except jax.errors.JaxRuntimeError as error:
                refused = [name for name in names if name in str(error)]
                if not refused:
                    raise
                _refused.update(refused)

    return call
