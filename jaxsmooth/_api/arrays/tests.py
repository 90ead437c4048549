"""The tests of a solution's terms. They are those of a `Fit`, and can be traced."""

import dataclasses
import functools
from typing import Annotated, NamedTuple

import jax
import numpy as np

from jaxsmooth._api.arrays.dispatch import run
from jaxsmooth._api.arrays.origin import LikelihoodKind, Origin
from jaxsmooth._backend.arrays import namespace, numpy_rules, stop_gradient
from jaxsmooth._backend.checks import is_readable
from jaxsmooth._backend.loops import only_if
from jaxsmooth._backend.primitive.calls import blockwise
from jaxsmooth._backend.tree import is_traced
from jaxsmooth._backend.types import Array, Tree
from jaxsmooth._fit.bare import BareFit
from jaxsmooth._fit.fitting import threads_for
from jaxsmooth._post.report.tails import f_tail
from jaxsmooth._post.report.wald import wald_tests
from jaxsmooth._solve.criteria import ML, REML
from jaxsmooth._solve.equations.estimates import Estimates


class Tests(NamedTuple):
    """A type II F test of each term but the intercept, as in `Fit.tests`.

    >>> import jaxsmooth as js
    >>> tests = js.tune(js.Model([js.linear([0, 1, 2, 3])]), [1, 4, 4, 7], js.REML()).tests()
    >>> print(tests.statistic.round(3), tests.df, tests.df_residual)
    [18.] [1.] [2.]
    """

    statistic: Annotated[Array, "terms"]
    df: Annotated[Array, "terms"]
    df_residual: Annotated[Array, "terms"]
    p: Annotated[Array, "terms"]


def _by(likelihood: LikelihoodKind, estimates: Estimates, origin: Origin) -> Tests:
    criterion = ML() if likelihood is LikelihoodKind.FULL else REML()
    fit = BareFit(estimates, criterion, origin.tuned, origin.outline, lambda: origin.rows)
    with threads_for(estimates.design), np.errstate(all="ignore"):
        tests = wald_tests(fit, with_coefficients=False).terms
    return Tests(*tests, f_tail(*tests))


@numpy_rules()
def _tests(possible: tuple[LikelihoodKind, ...], estimates: Estimates, origin: Origin) -> Tests:
    tests = Tests(*np.full((4, len(origin.outline.terms)), np.nan))
    for likelihood in possible:
        work = functools.partial(_by, likelihood, estimates, origin)
        tests = only_if(origin.likelihood == likelihood, work, tests)
    return tests


def _tests_in_blocks(possible: tuple[LikelihoodKind, ...], *arguments: Tree) -> Tests:
    tests = functools.partial(_tests, possible)
    if namespace(arguments) is np:
        return tests(*arguments)
    return blockwise(tests, tests, None, *arguments)


def _possible(estimates: Estimates, origin: Origin | None) -> tuple[LikelihoodKind, ...]:
    """What the criterion may have been. It is not known of a solution that was passed to `jit`."""
    if origin is not None and not is_readable(origin.likelihood):
        if estimates.design.overlap is not None:  # as it is for ML with any smooth
            return (LikelihoodKind.FULL,)
        return (LikelihoodKind.RESTRICTED,) + (LikelihoodKind.FULL,) * (not estimates.design.pieces)
    if origin is None or origin.likelihood == LikelihoodKind.NONE:
        raise ValueError(
            "Tests need a likelihood, and this solution's criterion is none. Tune with "
            "criterion=js.REML() or js.ML()."
        )
    return (LikelihoodKind(int(origin.likelihood)),)


@jax.custom_vjp
def _without_derivative(tests: Tests, edf: Array) -> Tests:
    """The edf moves with all that the tests do, so a derivative through them cannot go unseen."""
    return tests


def _refuse(_: None, changes: Tests) -> tuple[None, None]:
    raise TypeError("The tests of a solution have no derivative. Pass them as auxiliary values.")


_without_derivative.defvjp(lambda tests, edf: (tests, None), _refuse)


def tests_of(estimates: Estimates, origin: Origin | None, edf: Array, single: bool) -> Tests:
    if np.ndim(edf):
        raise ValueError("This solution is a batch. Take its tests inside jax.vmap.")
    origin = origin and origin.known()
    possible = _possible(estimates, origin)
    fields = {field.name: getattr(estimates, field.name) for field in dataclasses.fields(Estimates)}
    arguments = stop_gradient((Estimates(**fields), origin))
    tests = run(_tests_in_blocks, (possible,), *arguments, single=single)
    return _without_derivative(tests, edf) if is_traced(edf) else tests
