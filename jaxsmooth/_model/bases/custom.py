"""Smooths that a user defines: by R and Q as in (2.2), or by a reproducing kernel as in (2.8)."""

from collections.abc import Callable
from typing import Annotated, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from numpy.typing import ArrayLike

from jaxsmooth._backend.arrays import namespace, positive_or, stop_gradient
from jaxsmooth._backend.bands import Band
from jaxsmooth._backend.checks import as_real, as_size
from jaxsmooth._backend.float64.closure_conversion import wide_kinds
from jaxsmooth._backend.float64.snapshots import as_data
from jaxsmooth._backend.linalg import eigh, split_penalty
from jaxsmooth._backend.tree import is_key, pytree, static
from jaxsmooth._backend.types import Array, Tree
from jaxsmooth._model.bases.knots import affordable
from jaxsmooth._model.bases.term import Margin, PenalizedBasis, Term, single


@pytree
class MatrixBasis(PenalizedBasis):
    """Given columns, split into the null space of their penalty and the rest."""

    null: Annotated[Array, "_ unpenalized"]
    transform: Annotated[Array, "_ penalized"]
    log_unit: Array
    needs_constant: ClassVar[bool] = False

    @property
    def n_unpenalized(self) -> int:
        return self.null.shape[-1]

    @property
    def point_shapes(self) -> tuple[tuple[int, ...], ...]:
        return ((self.n_unpenalized,),)

    def unpenalized(self, x: Array) -> Array:
        return x @ self.null

    def band(self, x: Array) -> Band:
        return Band(x)


def _matrix(columns: Array, used: Array, penalty: Array) -> MatrixBasis:
    if columns.ndim != 2 or penalty.shape != (columns.shape[1],) * 2:
        raise ValueError(
            f"columns must be n x q and penalty q x q, not {columns.shape} and {penalty.shape}."
        )
    xp = namespace(columns, used, penalty)
    columns = columns * used[:, None]
    # Columns in different units must not pass for a rank deficiency.
    unit = stop_gradient(positive_or((columns * columns).sum(0)) ** -0.5)
    null, whitened = split_penalty(penalty * unit * unit[:, None])
    # A direction that both R and Q send to zero holds only rounding error: leave it out.
    null_columns = (columns * unit) @ null
    size, rotation = eigh(null_columns.T @ null_columns)
    null = null @ rotation * (size > 1e-13 * xp.maximum(size[-1], 1.0))
    return MatrixBasis(unit[:, None] * null, unit[:, None] * whitened, np.zeros(()))


def penalized(columns: ArrayLike, penalty: ArrayLike) -> Term:
    """The term `R c` with roughness `c' Q c`, as in (2.2). R and Q may both be rank deficient.

    It brings no constant of its own. To predict, pass the new rows of R.

    >>> import jaxsmooth as js, numpy as np
    >>> model = js.Model([js.penalized(np.eye(2), np.eye(2))])  # ridge regression
    >>> print(js.solve(model, [3, 6], js.Params(log_lambda=[0.0])).fitted)  # y / (1 + n lambda)
    [1. 2.]
    """
    return single(as_real(columns, "columns"), _matrix, (as_real(penalty, "penalty"),))


@pytree
class KernelBasis(PenalizedBasis):
    """The span of a null space and of a reproducing kernel at some centres."""

    centers: Array
    arguments: tuple[Tree, ...]
    transform: Array
    log_unit: Array
    function: Partial
    null_space: Partial | None
    width: int = static()
    needs_constant: ClassVar[bool] = False

    @property
    def n_unpenalized(self) -> int:
        return self.width

    @property
    def point_shapes(self) -> tuple[tuple[int, ...], ...]:
        return (self.centers.shape[1:],)

    def unpenalized(self, x: Array) -> Array:
        return _null_columns(self.null_space, x)

    def band(self, x: Array) -> Band:
        return Band(_gram(self.function, x, self.centers, self.arguments))


def _null_columns(null_space: Callable[[Array], Array] | None, x: Array) -> Array:
    if null_space is None:
        return namespace(x).zeros((len(x), 0))
    columns = jax.vmap(lambda point: jnp.asarray(null_space(point), float).ravel())(x)
    return namespace(x, null_space).asarray(columns)


def _gram(
    function: Callable[..., Array], left: Array, right: Array, arguments: tuple[Tree, ...]
) -> Array:
    gram = jax.vmap(lambda a: jax.vmap(lambda b: function(a, b, *arguments))(right))(left)
    if gram.ndim != 2:
        raise ValueError("The kernel must map two single points to one number.")
    return namespace(function, left, right, arguments).asarray(gram)


def _kernel(
    x: Array,
    used: Array,
    arguments: tuple[Tree, ...],
    function: Partial,
    null_space: Partial | None,
    k: int | None,
    seed: int,
) -> KernelBasis:
    xp = namespace(x, used, arguments, function, null_space)
    n = len(x)
    # The centres are the rows with the lowest draws. A row gets its draw by its rank among those
    # in use, so padding changes nothing.
    draws = xp.asarray(np.random.default_rng(seed).random(n))[xp.cumsum(used) - 1]
    n_centers = affordable(min(k or n, n))
    chosen = xp.argsort(xp.where(used, draws, 2.0))[:n_centers]
    centers = xp.asarray(x)[xp.where(xp.asarray(used)[chosen], chosen, chosen[0])]
    whitened = split_penalty(_gram(function, centers, centers, arguments))[1]
    width = _null_columns(null_space, x[:1]).shape[1]
    return KernelBasis(centers, arguments, whitened, np.zeros(()), function, null_space, width)


def kernel(
    x: ArrayLike,
    function: Callable[..., Array],
    null_space: Callable[[Array], Array] | None = None,
    *,
    k: int | None = None,
    seed: int = 0,
    args: tuple[Tree, ...] = (),
) -> Term:
    """The smoothing spline (2.8) of a reproducing kernel, `function(x1, x2, *args)`.

    Both functions are written in `jax.numpy` for single points, that is, rows of x.
    `null_space(x1)` returns the unpenalised functions, the constant among them if it is wanted.
    The kernel is centred on every row, or on k rows drawn with `seed` (Kim and Gu, 2004).
    Arrays in `args`, and those that the functions close over, can be differentiated and batched.

    >>> import jax.numpy as jnp, jaxsmooth as js, numpy as np
    >>> x = np.linspace(0, 6, 50)
    >>> term = js.kernel(x, lambda a, b: jnp.exp(-((a - b) ** 2)), k=20)
    >>> solution = js.solve(js.Model([term]), np.sin(x), js.Params(log_lambda=[-12.0]))
    >>> print(solution.predict([np.pi / 2]).round(1))
    [1.]
    """
    if not callable(function) or not (null_space is None or callable(null_space)):
        raise ValueError("The kernel and its null_space must be functions of single points.")
    if k is not None:
        k = as_size(k, "k")
    options = (function, null_space, k, seed)
    return single(as_real(x, "x"), _kernel, (tuple(args),), options)


def _with_arguments(
    function: Callable[..., Array], arguments: tuple[Tree, ...]
) -> Callable[[Array, Array], Array]:
    return lambda x1, x2: function(x1, x2, *arguments)


def with_closures(margin: Margin) -> Margin:
    """One data set's margin, with snapshots of a kernel's functions among its arrays.

    The arrays that those functions close over can then be differentiated and batched.
    """
    if margin.build is not _kernel or len(margin.arrays) > 1:
        return margin
    options: Tree = margin.options
    function, null_space, *rest = options
    (arguments,) = margin.arrays
    point = jax.ShapeDtypeStruct(margin.x.shape[1:], np.float64)
    if any(map(is_key, jax.tree.leaves(arguments))):
        function = as_data(_with_arguments(function, arguments), point, point)
        arguments = ()
    else:
        function = as_data(function, point, point, *wide_kinds(arguments))
    if null_space is not None:
        null_space = as_data(null_space, point)
    return Margin(margin.x, _kernel, (arguments, function, null_space), tuple(rest))


def cubic_kernel(x1: Array, x2: Array) -> Array:
    """The integral of `(x1 - u)+ (x2 - u)+` over u >= 0: the cubic kernel of Example 3.1.

    Its null space is (1, x), and it holds for x >= 0.

    >>> import jaxsmooth as js
    >>> print(js.cubic_kernel(3.0, 3.0))  # 3^3 / 3
    9.0
    """
    xp = namespace(x1, x2)
    low = xp.maximum(xp.minimum(x1, x2), 0.0)
    high = xp.maximum(x1, x2)
    return low * low * (3 * high - low) / 6
