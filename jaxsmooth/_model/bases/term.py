"""The interface of a basis, and the term that binds bases to rows.

A basis gives the columns R and the roughness matrix Q of (2.2), in coordinates where Q is zero on
some columns and a multiple of the identity on the rest.
"""

from collections.abc import Callable
from itertools import combinations
from typing import Annotated, ClassVar

from jaxsmooth._backend.bands import Band
from jaxsmooth._backend.tree import pytree, static
from jaxsmooth._backend.types import Array, Flag, Tree
from jaxsmooth._model.outline import Outline


class Basis:
    """Functions of one input. It holds no rows, so it serves fitting and prediction alike.

    The functions are `unpenalized(x)`, without the constant, and for a smooth also
    `penalized(x)`. Coefficients c of the latter have roughness `exp(log_unit) |c|^2`.
    """

    needs_constant: ClassVar[bool] = True

    @property
    def n_unpenalized(self) -> int:
        raise NotImplementedError

    @property
    def n_penalized(self) -> int:
        return 0

    @property
    def point_shapes(self) -> tuple[tuple[int, ...], ...]:
        """The shapes that one row of the input may have."""
        return ((),)

    def unpenalized(self, x: Array) -> Array:
        raise NotImplementedError

    def accepts(self, x: Array) -> Flag:
        """Which finite inputs are meaningful."""
        return True


class PenalizedBasis(Basis):
    """A basis with a roughness penalty."""

    transform: Annotated[Array, "_ penalized"]
    log_unit: Array

    @property
    def n_penalized(self) -> int:
        return self.transform.shape[-1]

    def band(self, x: Array) -> Band:
        """The functions before `transform`, of which a row may have only a short run."""
        raise NotImplementedError

    def penalized(self, x: Array) -> Annotated[Array, "rows penalized"]:
        return self.band(x).times(self.transform)


@pytree
class Margin:
    """One input and the recipe for its basis, `build(x, used, *arrays, *options)`.

    Knots depend on which rows have weight, so the basis is built only once the model is whole.
    """

    x: Array
    build: Callable[..., Basis] = static()
    arrays: tuple[Tree, ...] = ()
    options: tuple[object, ...] = static(default=())

    def basis(self, x: Array, used: Array) -> Basis:
        return self.build(x, used, *self.arrays, *self.options)


@pytree
class Term:
    """Some of eta(x). Each part is a main effect or an interaction of the margins it lists."""

    margins: tuple[Margin, ...]
    parts: tuple[tuple[int, ...], ...] = static(default=((0,),))
    outline: Outline | None = static(default=None)  # if it comes from a formula,
    constant: bool = static(default=True)  # which may have left the constant out


def single(
    x: Array,
    build: Callable[..., Basis],
    arrays: tuple[Tree, ...] = (),
    options: tuple[object, ...] = (),
) -> Term:
    """The term of one margin."""
    return Term((Margin(x, build, arrays, options),))


def check_vector(x: Array, name: str) -> None:
    if x.ndim != 1:
        raise ValueError(
            f"x of {name} must have one entry a row, not shape {x.shape}. Use jax.vmap for batches."
        )


def product(*terms: Term) -> Term:
    """The terms and all their interactions: `a * b` in a formula.

    A smooth times a `factor` gives the average and contrast curves of Example 3.2. Two smooths
    give a tensor-product ANOVA, whose size is the product of their `k`. Each penalised piece has
    its own lambda: the main effects' first, then smooth x linear, linear x smooth, smooth x smooth.

    >>> import jaxsmooth as js, numpy as np
    >>> x, arm = np.linspace(0, 6, 50), np.arange(50) % 2
    >>> model = js.Model([js.product(js.cubic(x, k=10), js.factor(arm, 2))])
    >>> solution = js.solve(model, (1 + arm) * np.sin(x), js.Params(log_lambda=[-12.0, -12.0]))
    >>> print(solution.predict([np.pi / 2, np.pi / 2], [0, 1]).round(1))
    [1. 2.]
    """
    if not terms or not all(isinstance(term, Term) for term in terms):
        raise ValueError("product takes terms, such as cubic(x) and factor(codes, n_levels).")
    margins, parts_by_term = concatenate(terms)
    parts: list[tuple[int, ...]] = []
    for order in range(1, len(terms) + 1):
        for chosen in combinations(parts_by_term, order):
            grown: list[tuple[int, ...]] = [()]
            for term_parts in chosen:
                grown = [left + right for left in grown for right in term_parts]
            parts += grown
    return Term(margins, tuple(parts))


def concatenate(terms: tuple[Term, ...]) -> tuple[tuple[Margin, ...], list[list[tuple[int, ...]]]]:
    """All margins in one tuple, and each term's parts as indexes into it."""
    margins: tuple[Margin, ...] = ()
    parts = []
    for term in terms:
        parts.append([tuple(i + len(margins) for i in part) for part in term.parts])
        margins += term.margins
    return margins, parts
