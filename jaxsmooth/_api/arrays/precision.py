"""Into float64 for the engine, and back to float32 for a program that has x64 off."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxsmooth._backend.arrays import namespace
from jaxsmooth._backend.checks import PrecisionError
from jaxsmooth._backend.float64.closure_conversion import wide_dtype
from jaxsmooth._backend.float64.wide import pack_wide, unpack_wide, with_carriers
from jaxsmooth._backend.types import Array, Flag, Tree
from jaxsmooth._fit.status import Status
from jaxsmooth._solve.equations.estimates import NO_ROWS, Estimates

_SINGLE = np.finfo(np.float32)
_ROUNDING = 1e-20  # a smaller share of the squares of y is no noise, and may well become zero
_NARROWER = {np.dtype(f"{kind}8"): np.dtype(f"{kind}4") for kind in "fiu"}
_SHOWN = ("params", "score", "rss", "sigma2", "fitted", "eta", "effects", "covariances", "noise")


def is_single(tree: Tree) -> bool:
    """Whether any of the arrays is in float32."""
    return any(leaf.dtype == np.float32 for leaf in jax.tree.leaves(tree))


def _cast(leaf: Array, dtype: Any) -> Array:
    return leaf if leaf.dtype == dtype else leaf.astype(dtype)


def in_float64(tree: Tree) -> Tree:
    """`tree` with 64 bits in every float and signed integer. x64 must be on."""
    return jax.tree.map(lambda leaf: _cast(leaf, wide_dtype(leaf.dtype)), unpack_wide(tree))


def with_digits(result: Tree) -> Tree:
    """A solution with its `digits`: all that predictions and tests read, safe from rounding."""
    if not isinstance(result, Estimates):
        return result
    fields = {field.name: getattr(result, field.name) for field in dataclasses.fields(Estimates)}
    fields |= {"fitted": NO_ROWS, "eta": NO_ROWS, "noise": None, "whitened_residuals": None}
    solution: Any = result
    origin = solution.origin
    if origin is not None:
        origin = dataclasses.replace(origin, rows=with_carriers(pack_wide(origin.rows)))
    digits = with_carriers(pack_wide(Estimates(**fields)))
    return dataclasses.replace(solution, digits=digits, origin=origin)


def unrounded(solution: Any) -> Estimates:
    """What to predict from: any `digits`, so that it does not matter if `jit` rounds the rest."""
    if solution.digits is not None:
        if namespace(solution.digits) is np:
            return unpack_wide(solution.digits)
        return solution.digits
    if solution.edf.dtype != np.float64:
        raise PrecisionError(
            "This solution was made in float64 and then rounded to float32, which is too coarse to "
            "predict from. Close over it instead of passing it, or make it with x64 off."
        )
    return solution


def _beyond_float32(fit: Estimates) -> Flag:
    """Whether a number would become infinite, or the noise would vanish."""
    xp = namespace(fit)
    leaves = jax.tree.leaves([getattr(fit, name) for name in _SHOWN])
    sizes = [abs(leaf) for leaf in leaves if leaf.size and leaf.dtype == np.float64]
    vast = [((size > _SINGLE.max) & (size < np.inf)).any() for size in sizes]
    faint = (fit.sigma2 < _SINGLE.tiny) & (fit.rss > _ROUNDING * xp.nansum(fit.fitted**2))
    return xp.stack([faint, *vast]).any()


def in_float32(result: Tree) -> Tree:
    """A result in float32 and int32. A solution that does not fit them says so in its status."""
    if isinstance(result, Estimates):
        beyond = _beyond_float32(result)
        status = namespace(result).where(beyond, int(Status.BEYOND_FLOAT32), result.status)
        result = with_digits(result)
        result = dataclasses.replace(result, status=status, converged=result.converged & ~beyond)
    return jax.tree.map(lambda leaf: _cast(leaf, _NARROWER.get(leaf.dtype, leaf.dtype)), result)
