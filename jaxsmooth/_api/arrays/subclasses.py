"""A user's subclass of a built-in criterion, whose score may read values that change."""

import functools
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np

from jaxsmooth._backend.float64.closure_conversion import engine_types, wide_kinds
from jaxsmooth._backend.float64.fingerprints import fingerprint
from jaxsmooth._solve.criteria import Criterion, Statistics


@functools.lru_cache(64)
def _with_key(kind: type) -> Any:
    """A constructor of a subclass of `kind` that holds a key in its pytree structure.

    JAX finds its cached traces by that structure, so criteria with different keys share none.
    """

    def unflatten(key: Hashable, children: Any) -> Any:
        keyed: Any = object.__new__(subclass)
        (criterion,) = children
        vars(keyed).update(vars(criterion), _keyed=(key, criterion))
        return keyed

    def flatten(keyed: Any) -> tuple[tuple[Any], Hashable]:
        key, criterion = vars(keyed)["_keyed"]
        return (criterion,), key

    subclass = type(kind.__name__, (kind,), {})
    jax.tree_util.register_pytree_node(subclass, flatten, unflatten)
    return unflatten


def as_it_scores_now(criterion: Criterion) -> Criterion:
    """The criterion, in a form that shares no trace with one whose score has since changed."""
    if type(criterion).__module__.startswith("jaxsmooth."):
        return criterion

    def deviance(criterion: Criterion, fit: Statistics) -> Any:
        return criterion.deviance(criterion.score(fit), fit.n)

    statistics = Statistics(*np.zeros(len(Statistics._fields)))
    with engine_types():
        trace = jax.make_jaxpr(deviance)(*wide_kinds((criterion, statistics)))
    kind: type = type(criterion)
    return _with_key(kind)(fingerprint(trace), [criterion])
