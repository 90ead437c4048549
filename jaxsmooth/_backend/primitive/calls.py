"""Calling a function as one JAX primitive, which keeps control of how it is transformed.

`sealed` keeps the caller's settings away from the function. `enable_x64` around it is not enough:
JAX differentiates, batches and lowers a trace later, under the settings of that time. Each rule of
the primitive turns x64 on and the mesh off for itself. It also decides how the function runs: see
`host.py` for concrete operands, and `lowering.py` for traced ones.

`blockwise` bounds the time and memory of a batch of searches. Under a plain `vmap` every array
holds the whole batch, far beyond the cache, and every loop runs until the slowest member is done.
So here `vmap` only notes its axis, and the batch is formed when the primitive is lowered. By then
its device is known, and the results that nobody reads are gone.
"""

import functools
from collections.abc import Callable, Sequence
from itertools import compress
from typing import Any

import jax
import numpy as np

from jaxsmooth._backend.arrays import jvp_of_moving
from jaxsmooth._backend.checks import is_readable
from jaxsmooth._backend.float64.closure_conversion import closure_convert
from jaxsmooth._backend.float64.wide import pack_wide
from jaxsmooth._backend.host.devices import is_on_host
from jaxsmooth._backend.host.views import viewed
from jaxsmooth._backend.primitive.meshes import result_types, varying_alike
from jaxsmooth._backend.primitive.program import (
    Options,
    Program,
    engine_settings,
    kinds_of,
)
from jaxsmooth._backend.tree import filled_in, is_key
from jaxsmooth._backend.types import Array, Tree

BLOCK = 16  # members


def _program(function: Callable[..., Tree], options: Options, tree: Any, *kinds: Tree) -> Program:
    return Program(lambda *leaves: function(*jax.tree.unflatten(tree, leaves)), kinds, options)


_cached_program = functools.lru_cache(128)(_program)


def _bind(program: Program, leaves: Sequence[Array]) -> Tree:
    # The rules import `jax.extend`, which is slow to load, and which a plain fit never needs.
    from jaxsmooth._backend.primitive.rules import call_p

    leaves = varying_alike(leaves)
    types = result_types(program.results, leaves)
    results = call_p.bind(*leaves, program=program, axes=(), types=types)
    return jax.tree.unflatten(program.structure, results)


def _sealed(
    trace: Callable[..., Program], function: Callable[..., Tree], narrow: bool, arguments: Tree
) -> Tree:
    leaves, structure = jax.tree.flatten(arguments)
    if narrow:
        packed = [pack_wide(leaf) if is_readable(leaf) else leaf for leaf in leaves]
        leaves, structure = jax.tree.flatten(jax.tree.unflatten(structure, packed))
    return _bind(trace(function, Options(narrow=narrow), structure, *kinds_of(leaves)), leaves)


def sealed(function: Callable[..., Tree], narrow: bool, *arguments: Tree) -> Tree:
    """`function(*arguments)`, traced with x64 on and no mesh, once for each shape.

    If the caller is `narrow`, with x64 off, the function gets a `Wide` for each constant of 64
    bits, and must return nothing of 64 bits.
    """
    return _sealed(_cached_program, function, narrow, arguments)


def sealed_around_constants(function: Callable[..., Tree], narrow: bool, *arguments: Tree) -> Tree:
    """`sealed`, with the plain arrays as part of the program, so that it can be folded."""
    leaves, structure = jax.tree.flatten(arguments)
    passed = [is_key(leaf) or not is_on_host(leaf) for leaf in leaves]
    constants = viewed(
        [None if flag else np.asarray(x) for flag, x in zip(passed, leaves, strict=True)]
    )

    def of_the_rest(*rest: Tree) -> Tree:
        return function(*jax.tree.unflatten(structure, filled_in(passed, rest, constants)))

    return _sealed(_program, of_the_rest, narrow, tuple(compress(leaves, passed)))


def blockwise(
    value: Callable[..., Tree],
    differentiable: Callable[..., Tree],
    stored: str | None,
    *arguments: Tree,
    block: Callable[[Tree], int] = lambda _: BLOCK,
) -> Tree:
    """`value(*arguments)`, whose batches run in parts. x64 must be on.

    An accelerator's parts are as large as it has room for. Where kernels are joined, a part is one
    member. On other CPUs `block` gives its size, from the result's shapes: more members wait longer
    for one another, and fewer pay more for each loop.

    Its derivatives are those of `differentiable`, which gives the same result. They store only the
    arguments and the values whose `checkpoint_name` is `stored`, and compute the rest again.
    """
    leaves, structure = jax.tree.flatten(arguments)
    leaves = [jax.numpy.asarray(leaf) for leaf in leaves]

    @jax.custom_jvp
    def function(*leaves: Array) -> Tree:
        return value(*jax.tree.unflatten(structure, leaves))

    @functools.partial(function.defjvp, symbolic_zeros=True)
    def _(primals: tuple[Array, ...], tangents: tuple[Any, ...]) -> Tree:
        trees = (jax.tree.unflatten(structure, flat) for flat in (primals, tangents))
        return jvp_of_moving(differentiable, *trees)

    # A user's subclass of a criterion may read a tracer, which must become an operand.
    with engine_settings():
        converted, constants = closure_convert(jax.jit(function), *kinds_of(leaves))
    operands, tree = jax.tree.flatten((constants, *leaves))
    options = Options(block=block(converted.results), stored=stored)
    return _bind(_program(converted, options, tree, *kinds_of(operands)), operands)
