"""`jit` for the programs that this package itself starts: few are kept, and they compile quickly.

A function under `jax.jit` keeps a program for every shape that it meets, for as long as it lives.
On a CPU each program holds hundreds of memory maps, and Linux ends a process that has 65,530.
"""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, ParamSpec, TypeVar

import jax

from jaxsmooth._backend.host.devices import placed, platform_of
from jaxsmooth._backend.threads import scipy_lapack
from jaxsmooth._backend.types import Tree
from jaxsmooth._backend.xla.accelerators import suited_to

_P = ParamSpec("_P")
_R = TypeVar("_R")

_KEPT_SHAPES = 16  # for each function, with each value of its static arguments
_KEPT_STATICS = 16  # values of a function's static arguments

# On CPU these about halve the time to compile, and the code is as fast.
_OPTIONS = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 1,
    "xla_llvm_disable_expensive_passes": True,
}
_refused: set[str] = set()  # jaxlib 0.12 has no switch for the fusion emitters


def _shapes(tree: Tree) -> Hashable:
    """A key for the structure, shapes and dtypes of `tree`."""
    leaves, structure = jax.tree.flatten(tree)
    kinds = ((getattr(leaf, "shape", None), getattr(leaf, "dtype", None)) for leaf in leaves)
    return structure, *kinds


def bounded_jit(
    function: Callable[_P, _R],
    static_argnums: Sequence[int] = (),
    kept: int | None = None,
    **options: Any,
) -> Callable[_P, _R]:
    """`jax.jit`, which keeps the programs of only the `kept` shapes that were used last.

    JAX frees a program when the function that it was compiled from is gone. So each shape gets a
    copy of the function, and none of JAX's caches, which the user shares, has to be cleared.
    """

    def jit_a_copy(shapes: Hashable) -> Callable[..., _R]:
        copy = functools.wraps(function)(functools.partial(function))
        return jax.jit(copy, static_argnums=static_argnums, **options)

    @functools.lru_cache(_KEPT_STATICS)
    def programs_for(*statics: Hashable) -> Callable[[Hashable], Callable[..., _R]]:
        return functools.lru_cache(kept or _KEPT_SHAPES)(jit_a_copy)

    def call(*arguments: _P.args, **keywords: _P.kwargs) -> _R:
        statics = [arguments[i] for i in static_argnums]
        arrays = [argument for i, argument in enumerate(arguments) if i not in static_argnums]
        program = programs_for(*statics)(_shapes((arrays, keywords)))
        return program(*arguments, **keywords)

    return call


def quick_jit(
    function: Callable[_P, _R], static_argnums: Sequence[int] = (), donated: Sequence[int] = ()
) -> Callable[_P, _R]:
    """`bounded_jit`, for calls outside any trace. It runs where its arguments are `placed`.

    The options go only to a CPU, and one that this jaxlib lacks is left out.
    """

    @functools.lru_cache(2 ** len(_OPTIONS))
    def compiled(platform: str, *names: str) -> Callable[..., _R]:
        chosen = {name: _OPTIONS[name] for name in names}
        suited = suited_to(platform, function, static_argnums)
        return bounded_jit(suited, static_argnums, donate_argnums=donated, compiler_options=chosen)

    def call(*arguments: _P.args, **keywords: _P.kwargs) -> _R:
        scipy_lapack()  # XLA calls it, so it must keep to the limit on threads
        given = dict(enumerate(arguments))
        arrays = placed({i: tree for i, tree in given.items() if i not in static_argnums})
        platform = platform_of(arrays)
        wanted = _OPTIONS if platform == "cpu" else ()
        while True:
            names = tuple(name for name in wanted if name not in _refused)
            try:
                return compiled(platform, *names)(*(given | arrays).values(), **keywords)
            except jax.errors.JaxRuntimeError as error:
                refused = [name for name in names if name in str(error)]
                if not refused:
                    raise
                _refused.update(refused)

    return call
