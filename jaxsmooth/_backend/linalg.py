"""Every matrix factorisation in the package.

jaxlib 0.10 deadlocks on CPU when batched LAPACK calls overlap, which a plain `vmap` of Cholesky
code produces. So on CPU each factorisation here takes one matrix at a time, under any nesting of
`vmap`, and each derivative is made of matrix products alone. Accelerators keep batched routines.
NumPy arrays, and traces that NumPy will replay, go to `lapack.py`.
"""

from collections.abc import Callable
from typing import Annotated, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap

from jaxsmooth._backend.arrays import (
    identity,
    last_of,
    namespace,
    numpy_rules,
    positive_or,
    put,
    stop_gradient,
)
from jaxsmooth._backend.jacobi import svd_by_rotations
from jaxsmooth._backend.lapack import inverse_from_factor, invert_factor, lower_factor
from jaxsmooth._backend.loops import loop
from jaxsmooth._backend.replay.native import is_recording, native, native_linear
from jaxsmooth._backend.types import Array, Tree

_Pair: TypeAlias = tuple[Array, Array]

SMALL = 16  # up to this order, elimination across the whole batch beats LAPACK
_BATCHED_SVD = 32  # cuSOLVER takes larger matrices one by one
ALIASED = 1e-12  # a column is redundant once less than this share of its squared norm is new


def _stackable(routine: Callable[[jax.Array], Tree]) -> Callable[[Array], Tree]:
    """Extend a routine on one stack of matrices to any leading axes, those of `vmap` included."""
    routine = jax.jit(numpy_rules()(routine))

    @custom_vmap
    def run(matrices: jax.Array) -> Tree:
        results = routine(matrices.reshape(-1, *matrices.shape[-2:]))
        return jax.tree.map(lambda r: r.reshape(matrices.shape[:-2] + r.shape[1:]), results)

    @run.def_vmap
    def _(size: int, batched: list[bool], matrices: jax.Array) -> Tree:
        results = run(matrices)
        return results, jax.tree.map(lambda _: True, results)

    return run


def _lapack(
    routine: Callable[[jax.Array], Tree],
    abreast: int = 1,
    accelerated: Callable[[jax.Array], Tree] | None = None,
) -> Callable[[Array], Tree]:
    """Extend a LAPACK routine on one matrix to stacks, which a CPU takes one matrix at a time.

    The loop holds up to so many calls `abreast`, which can share the cores. Each adds to the time
    to compile, so more than four go together only if they are a whole stack of large matrices.
    Other platforms get the batched routine, or else the `accelerated` one, which takes a stack.
    """

    def step(_: None, matrix: jax.Array) -> tuple[None, Tree]:
        return None, routine(matrix)

    def one_by_one(stack: jax.Array) -> Tree:
        if len(stack) == 1:
            return jax.tree.map(lambda result: result[None], routine(stack[0]))
        is_one_block = len(stack) <= abreast and stack.shape[-1] > SMALL
        unroll = abreast if is_one_block else min(abreast, 4)
        return jax.lax.scan(step, None, stack, unroll=unroll)[1]

    at_once = accelerated or jax.vmap(routine)
    return _stackable(
        lambda stack: jax.lax.platform_dependent(stack, cpu=one_by_one, default=at_once)
    )


@_lapack
def _lapack_inverse_cholesky(matrix: jax.Array) -> Array:
    # The transpose of a symmetric matrix is that matrix in LAPACK's own column order.
    # Unlike `cholesky`, its primitive does not clear the upper triangle, which no one reads.
    lower = jax.lax.linalg.cholesky_p.bind(matrix.T)
    return jax.lax.linalg.triangular_solve(
        lower, np.eye(len(matrix)), left_side=True, lower=True, transpose_a=True
    ).T


@_lapack
def _cholesky_diagonal(matrix: jax.Array) -> Array:
    return diagonal_of(jax.lax.linalg.cholesky_p.bind(matrix.T).T)


def _eigenpairs(matrix: jax.Array) -> tuple[Array, Array]:
    vectors, values = jax.lax.linalg.eigh(matrix, symmetrize_input=False)
    return values, vectors


_eigh = _lapack(_eigenpairs, abreast=16)  # a block of fits spends a quarter of its time here
_seldom_eigh = _lapack(_eigenpairs)


def _right_svd(matrices: jax.Array) -> tuple[Array, Array]:
    _, sizes, directions = jax.lax.linalg.svd(matrices, full_matrices=False)
    return sizes, directions


def _batched_svd(stack: jax.Array) -> tuple[Array, Array]:
    if len(stack) == 1 or stack.shape[1] <= _BATCHED_SVD:
        return _right_svd(stack)
    return svd_by_rotations(stack)


_svd = _lapack(_right_svd, accelerated=_batched_svd)


@_lapack
def _singular_values(matrix: jax.Array) -> Array:
    return jax.lax.linalg.svd(matrix, compute_uv=False)[::-1]


class _Sweep(NamedTuple):
    """The state of an inversion by the sweep operator, which eliminates one pivot a step.

    The matrix is scaled to a unit diagonal. A sweep is then one rank-one update, by `row`, and
    suffers no cancellation.
    """

    matrix: Annotated[Array, "order order stack"]
    row: Annotated[Array, "order stack"]  # (the pivot's row - its unit vector) / sqrt(pivot)
    root: Annotated[Array, "stack"]  # the square root of the product of the pivots so far

    def swept(self) -> Array:
        return self.matrix - self.row[:, None] * self.row


def _sqrt_of_pivot(pivot: Array) -> Array:
    return jnp.sqrt(jnp.where(pivot > 0, pivot, np.nan))


def _next_sweep(j: Array, state: _Sweep) -> _Sweep:
    """The row is carried from step to step, so that XLA updates the matrix in place."""
    matrix = state.swept()
    row = jax.lax.dynamic_index_in_dim(matrix, j, 0, False, allow_negative_indices=False)
    root = _sqrt_of_pivot(
        jax.lax.dynamic_index_in_dim(row, j, 0, False, allow_negative_indices=False)
    )
    return _Sweep(matrix, (row - (np.arange(len(row))[:, None] == j)) / root, state.root * root)


@_stackable
def _by_sweeps(stack: Array) -> tuple[Array, Array]:
    """Inverses and log determinants by symmetric sweeps, with the stack as the fastest axis."""
    order = stack.shape[-1]
    twice = 2 * np.eye(stack.shape[-1])[:, :, None]
    diagonal = diagonal_of(stack).T
    unit = jax.lax.rsqrt(diagonal)
    units = unit[:, None] * unit
    matrix = jnp.moveaxis(stack, 0, -1) * units
    if order == 2:
        root = _sqrt_of_pivot(1 - matrix[0, 1] ** 2)
        inverted = (twice - matrix) / root**2
    else:
        first = _Sweep(matrix, matrix[0] - twice[0] / 2, jnp.ones(len(stack)))
        last = jax.lax.fori_loop(1, order, _next_sweep, first)
        inverted = twice - last.swept()
        root = last.root
    return jnp.moveaxis(inverted * units, -1, 0), 2 * jnp.log(root) + jnp.log(diagonal).sum(0)


@jax.custom_vjp
def _combine(weights: Array, rows: Array) -> tuple[Array, ...]:
    return tuple(weights @ rows)


def _combine_backward(rows: Array, changes: tuple[Array, ...]) -> tuple[Array, None]:
    return (rows @ jnp.stack(changes, axis=1)).T, None


_combine.defvjp(lambda weights, rows: (_combine(weights, rows), rows), _combine_backward)


def combine(weights: Array, rows: Array) -> tuple[Array, ...]:
    """The rows of `weights @ rows`, for a few weights and constant rows. Reverse mode only.

    JAX's own gradient would have XLA transpose the large operand, at four times the cost.
    """
    return tuple(weights @ rows) if namespace(weights, rows) is np else _combine(weights, rows)


def _diagonals(matrices: np.ndarray) -> np.ndarray:
    return matrices.diagonal(0, -2, -1)


def _on_diagonals(vectors: np.ndarray) -> np.ndarray:
    order = vectors.shape[-1]
    flat = np.zeros((*vectors.shape[:-1], order * order))
    flat[..., :: order + 1] = vectors
    return flat.reshape(*vectors.shape, order)


def diagonal_matrix(vector: Array) -> Array:
    if not isinstance(vector, jax.Array):
        return np.diag(vector)
    if is_recording():
        return native_linear(_on_diagonals, _diagonals, vector.shape * 2, vector.shape, vector)
    return identity(len(vector)) * vector


def diagonal_of(matrices: Array) -> Array:
    """The diagonals of the last two axes. As a strided slice it traces and compiles quickly."""
    rows, columns = matrices.shape[-2:]
    if isinstance(matrices, jax.Array) and is_recording() and rows == columns:
        shapes = matrices.shape[:-1], matrices.shape
        return native_linear(_diagonals, _on_diagonals, *shapes, matrices)
    flat = matrices.reshape(*matrices.shape[:-2], rows * columns)
    if isinstance(flat, jax.Array):
        return jax.lax.slice_in_dim(flat, 0, rows * columns, columns + 1, axis=-1)
    return flat[..., :: columns + 1]


def _fuses(array: Array) -> bool:
    """XLA fuses a sum of products, while NumPy does better with a product of matrices."""
    return isinstance(array, jax.Array) and not is_recording()


def outer_square(vector: Array) -> Array:
    return vector[:, None] @ vector[None] if is_recording() else vector[:, None] * vector


def _quadratic_form(matrix: Array, vector: Array) -> Array:
    return (matrix * vector * vector[:, None]).sum() if _fuses(matrix) else vector @ matrix @ vector


def total_product(left: Array, right: Array) -> Array:
    """The sum of the products of like entries of two matrices."""
    return (left * right).sum() if _fuses(left) else left.ravel() @ right.ravel()


def times(left: Array, right: Array) -> Array:
    """A stack of matrix products. With one inner column they are plain products."""
    return left * right if left.shape[-1] == 1 else left @ right


def transpose(matrices: Array) -> Array:
    return matrices.swapaxes(-1, -2)


@jax.custom_jvp
def _inverse_cholesky(matrix: Array) -> Array:
    if is_recording():
        return native(invert_factor, matrix.shape, native(lower_factor, matrix.shape, matrix))
    return _lapack_inverse_cholesky(matrix)


@_inverse_cholesky.defjvp
@numpy_rules()
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    whitener = _inverse_cholesky(*primals)
    order = whitener.shape[-1]
    lower_half = (np if isinstance(order, int) else jnp).tri(order) - identity(order) / 2
    change = whitener @ tangents[0] @ transpose(whitener)
    return whitener, -(lower_half * (change + transpose(change)) / 2) @ whitener


def inverse_cholesky(matrix: Array) -> Array:
    """The inverse W of the Cholesky factor, so that W'W inverts `matrix`; NaN if there is none."""
    if matrix.shape[-1] == 1:
        return matrix**-0.5
    if namespace(matrix) is jnp:
        return _inverse_cholesky(matrix)
    return invert_factor(lower_factor(np.asarray(matrix)))


def small_inverse_cholesky(stack: Array) -> Array:
    """`inverse_cholesky` of many small matrices. XLA is quicker to eliminate across the stack."""
    order = stack.shape[-1]
    if not _fuses(stack) or order > 4:
        return inverse_cholesky(stack)
    rest = jnp.broadcast_to(np.eye(order), stack.shape)
    rows = []
    for j in range(order):
        unit = jax.lax.rsqrt(stack[..., j, j, None])
        column = (stack[..., j] * unit)[..., None]
        rows.append(rest[..., j, :] * unit)
        stack = stack - column * transpose(column)
        rest = rest - column * rows[j][..., None, :]
    return jnp.stack(rows, axis=-2)


def _by_numpy(matrix: Array) -> tuple[Array, Array, Array]:
    """The inverse, the log determinant, and the diagonal of the Cholesky factor."""
    if not isinstance(matrix, jax.Array):
        lower = lower_factor(matrix)
        return inverse_from_factor(lower), 2 * np.log(_diagonals(lower)).sum(-1), _diagonals(lower)
    lower = native(lower_factor, matrix.shape, matrix)
    diagonal = native(_diagonals, matrix.shape[:-1], lower)
    return native(inverse_from_factor, matrix.shape, lower), 2 * jnp.log(diagonal).sum(-1), diagonal


@jax.custom_jvp
def _inverse(matrix: Array) -> tuple[Array, Array]:
    if is_recording():
        return _by_numpy(matrix)[:2]
    if matrix.shape[-1] <= SMALL:
        return _by_sweeps(matrix)
    whitener = inverse_cholesky(matrix)
    return transpose(whitener) @ whitener, -2 * jnp.log(diagonal_of(whitener)).sum(-1)


@_inverse.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[_Pair, _Pair]:
    result, log_det = _inverse(*primals)
    (change,) = tangents
    # The result is symmetric. Written so, both products of a gradient get XLA's quicker routine.
    moved = transpose(result) @ (change @ transpose(result))
    return (result, log_det), (-moved, (result * change).sum((-2, -1)))


def inverse(matrix: Array) -> tuple[Array, Array]:
    """The inverse and log determinant of positive definite matrices; NaN for any other.

    A matrix of one column stands for a diagonal one.
    """
    xp = namespace(matrix)
    if matrix.shape[-1] == 1:
        return 1 / matrix, xp.log(matrix).sum((-2, -1))
    return _inverse(matrix) if xp is jnp else _by_numpy(matrix)[:2]


def _with_last_pivot(matrix: Array) -> tuple[Array, Array, Array]:
    if is_recording():
        inverted, log_det, diagonal = _by_numpy(matrix)
        return inverted, log_det, last_of(diagonal) ** 2
    inverted, log_det = inverse(matrix)
    return inverted, log_det, 1 / inverted[-1, -1]


@jax.custom_jvp
def _log_det_and_last_pivot(matrix: Array) -> _Pair:
    if is_recording() or len(matrix) <= SMALL:
        return _with_last_pivot(matrix)[1:]
    diagonal = _cholesky_diagonal(matrix)
    return 2 * jnp.log(diagonal).sum(), diagonal[-1] ** 2


@_log_det_and_last_pivot.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[_Pair, _Pair]:
    inverted, log_det, last = _with_last_pivot(*primals)
    (change,) = tangents
    vector = last_of(inverted) * last
    return (log_det, last), ((inverted * change).sum(), _quadratic_form(change, vector))


def log_det_and_last_pivot(matrix: Array) -> _Pair:
    """The log determinant, and the Schur complement of all but the last row and column.

    For the cross products of [X y], that last pivot is the residual sum of squares.
    Unlike the inverse, these two have derivatives that need no product of matrices.
    """
    if isinstance(matrix, jax.Array):
        return _log_det_and_last_pivot(matrix)
    diagonal = _diagonals(lower_factor(matrix))
    return 2 * np.log(diagonal).sum(), diagonal[-1] ** 2


@jax.custom_jvp
def _constant_eigh(matrix: Array) -> tuple[Array, Array]:
    if len(matrix) == 1:
        return matrix[0], jnp.ones((1, 1))
    if len(matrix) > 2:
        return _eigh(matrix)
    (a, b), (_, d) = matrix
    angle = jnp.arctan2(2 * b, a - d) / 2
    radius = jnp.hypot((a - d) / 2, b)
    cos = jnp.cos(angle)
    sin = jnp.sin(angle)
    return (a + d) / 2 + np.array([-1.0, 1.0]) * radius, jnp.array([[-sin, cos], [cos, sin]])


@_constant_eigh.defjvp
@numpy_rules()
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[_Pair, _Pair]:
    result = _constant_eigh(*primals)
    return result, jax.tree.map(jnp.zeros_like, result)


def eigh(matrix: Array) -> tuple[Array, Array]:
    """Ascending eigenvalues and their vectors, as constants: at ties no derivative exists."""
    xp = namespace(matrix)
    matrix = xp.where(xp.isfinite(matrix), matrix, 0.0)
    return _constant_eigh(matrix) if xp is jnp else np.linalg.eigh(matrix)


def _vectors(stack: np.ndarray) -> np.ndarray:
    return np.linalg.eigh(stack)[1]


def eigenvectors(stack: Array) -> Array:
    """The eigenvectors of each matrix of a stack, as constants."""
    xp = namespace(stack)
    stack = xp.where(xp.isfinite(stack), stack, 0.0)
    if xp is np:
        return _vectors(np.asarray(stack))
    return native(_vectors, stack.shape, stack) if is_recording() else _eigh(stack)[1]


def eigenvalues(matrix: Array) -> Array:
    """Those of a constant Gram matrix, ascending. One that is mere rounding has either sign."""
    xp = namespace(matrix)
    matrix = xp.where(xp.isfinite(matrix), matrix, 0.0)
    if xp is np:
        return np.linalg.eigvalsh(matrix)
    # XLA's `eigh` always finds the vectors too. On a CPU, singular values take half its time.
    return jax.lax.platform_dependent(
        stop_gradient(matrix), cpu=_singular_values, default=lambda given: eigh(given)[0]
    )


def square_root(gram: Array) -> Array:
    """An R with `R'R = gram`, for a constant matrix that may be singular. It compiles quickly."""
    xp = namespace(gram)
    gram = xp.where(xp.isfinite(gram), gram, 0.0)
    values, vectors = _seldom_eigh(gram) if xp is jnp else np.linalg.eigh(gram)
    return (vectors * xp.maximum(values, 0.0) ** 0.5).T


def singular_pairs(matrix: Array) -> tuple[Array, Array]:
    """`eigh(matrix' matrix)` of a constant, tall matrix, over twice the orders of magnitude."""
    xp = namespace(matrix)
    matrix = xp.where(xp.isfinite(matrix), matrix, 0.0)
    sizes, directions = _svd(matrix) if xp is jnp else np.linalg.svd(matrix, False)[1:]
    return sizes[::-1] ** 2, directions[::-1].T


def split_penalty(penalty: Array, tolerance: float = 1e-14) -> tuple[Array, Array]:
    """Bases `(null, whitened)` with `penalty @ null = 0` and `whitened' penalty whitened = I`.

    Both are square, and zero in the columns that belong to the other, so their shapes do not
    depend on the rank. The eigenvectors only precondition: derivatives come from a Cholesky step.
    An indefinite penalty gives NaN.
    """
    xp = namespace(penalty)
    penalty = (penalty + penalty.T) / 2
    values, vectors = eigh(penalty)
    ranked = values > tolerance * values[-1]
    rough = vectors * (ranked / xp.sqrt(xp.where(ranked, values, 1.0)))
    whitened = rough @ inverse_cholesky(rough.T @ penalty @ rough + xp.diag(1.0 - ranked)).T
    whitened = xp.where(values[0] < -1e-8 * abs(values[-1]), xp.nan, whitened)
    flat = vectors * ~ranked
    drift = whitened @ (whitened.T @ (penalty @ flat))
    return flat - (drift - stop_gradient(drift)), whitened


def orthonormalizer(gram: Array) -> Array:
    """A triangular N with `N' gram N = I`, but zero in each column that earlier ones span."""
    xp = namespace(gram)
    order = len(gram)

    def add_column(j: Array | int, basis: Array) -> Array:
        overlap = gram[j] @ basis
        novelty = gram[j, j] - overlap @ overlap
        new = novelty > ALIASED * gram[j, j]
        column = (xp.arange(order) == j) - basis @ overlap
        return put(basis, (slice(None), j), column * new / xp.sqrt(positive_or(novelty)))

    return loop(order, add_column, xp.zeros_like(gram), order <= 3) if order else gram


def _by_householder(columns: np.ndarray) -> _Pair:
    present = np.flatnonzero(columns.any(0))
    basis = np.zeros(columns.shape)
    triangle = np.zeros((columns.shape[1],) * 2)
    basis[:, present], upper = np.linalg.qr(columns[:, present])
    triangle[present[:, None], present] = invert_factor(upper.T).T if len(present) else 0.0
    return basis, triangle


def orthonormalized(columns: Array, least_new: float = 0.0) -> _Pair:
    """Orthonormal columns Q, and the upper triangular N with `Q = columns @ N`. Both are constants.

    Both are zero in a column of which at most the share `least_new` of the squared norm is new.
    This keeps twice the digits that `orthonormalizer` does.
    """
    xp = namespace(columns)
    if xp is np and not least_new:
        return _by_householder(np.asarray(columns))
    count = columns.shape[1]

    def add_column(j: Array | int, known: _Pair) -> _Pair:
        basis, triangle = known
        is_here = np.arange(count) == j
        column = given = columns[:, j]
        shares = 1.0 * is_here
        for _ in range(2):  # a second pass removes the rounding error
            overlaps = column @ basis
            column = column - basis @ overlaps
            shares = shares - triangle @ overlaps
        square = column @ column
        scale = is_here / xp.sqrt(xp.where(square > least_new * (given @ given), square, np.inf))
        return basis + column[:, None] * scale, triangle + shares[:, None] * scale

    first = xp.zeros(columns.shape), xp.zeros((count, count))
    return loop(count, add_column, first) if count else first


def solved(matrix: Array, sides: Array) -> Array:
    """`inverse(matrix) @ sides`, for a constant matrix that need not be symmetric."""
    basis, triangle = orthonormalized(matrix)
    return triangle @ (basis.T @ sides)
