"""The types that every package shares.

Where a shape is not plain, it is written `Annotated[Array, "groups width"]`: one word for each
axis, which says what it counts. `_` is an axis with no name.
"""

from typing import Any, TypeAlias

import jax
import numpy as np

Array: TypeAlias = np.ndarray | jax.Array  # tracers are JAX arrays too
Scalar: TypeAlias = Array | np.number | float
Flag: TypeAlias = Array | np.bool_ | bool

# What a type checker cannot follow.
Tree: TypeAlias = Any  # any pytree
Frame: TypeAlias = Any  # a table or a column from a library that need not be installed
Given: TypeAlias = Any  # a public field that takes anything like an array, and gives back an Array
