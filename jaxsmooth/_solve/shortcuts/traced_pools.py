"""When a traced search pools its groups. `equations/pools.py` says what that is, and does it."""

import dataclasses

import jax.numpy as jnp

from jaxsmooth._backend.arrays import namespace
from jaxsmooth._model.design import Rows
from jaxsmooth._solve.equations.pools import pool_when_run
from jaxsmooth._solve.equations.reduce import Forms

_MANY = 2048  # fewer groups do not repay the longer program
_WIDEST = 128  # dense columns


def with_traced_pools(forms: Forms, rows: Rows | None) -> Forms:
    """The forms for a traced search, pooled if they have many intercepts and no weights."""
    system = forms.whole
    plain = forms.reduced is None and rows is not None and rows.weights is None
    if not plain or len(system.diagonal_blocks) != 1 or namespace(system) is not jnp:
        return forms
    (block,) = system.diagonal_blocks
    assert block.rest is not None
    groups, width, size = block.rest.shape
    if width > 1 or len(block.places) > 1 or groups < _MANY or size > _WIDEST:
        return forms
    return Forms(system, dataclasses.replace(system, diagonal_blocks=(pool_when_run(block),)))
