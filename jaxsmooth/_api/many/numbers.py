"""What is kept of each response's fit: a few numbers, and nothing as long as its rows."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxsmooth._api.many.screen import Screen
from jaxsmooth._backend.arrays import namespace
from jaxsmooth._backend.memory import check_bytes
from jaxsmooth._backend.types import Array
from jaxsmooth._fit.bare import BareFit
from jaxsmooth._fit.status import TROUBLES, Status
from jaxsmooth._frames.spec.encoding import outline
from jaxsmooth._model.params import Params
from jaxsmooth._post.inference.coefficients import coefficient_names
from jaxsmooth._post.report.wald import FTests, Wald, wald_tests
from jaxsmooth._solve.criteria import Criterion, LikelihoodCriterion
from jaxsmooth._solve.equations.estimates import fitted_dispersion

_UNFITTED = {
    Status.TOO_FEW_ROWS: "had no value, and gave NaN",
    Status.BAD_INPUT: "had an impossible value, and gave NaN",
    Status.EXACT_FIT: "did not vary, and gave NaN",
}


class Numbers(NamedTuple):
    """Fields of `Estimates`, and the tests if the fit has its own."""

    edf: Array
    sigma2: Array
    dispersion: Array
    score: Array
    status: Array
    converged: Array
    covariances: tuple[Array, ...]
    identified: tuple[Array, ...]  # for each entry of those
    params: Params
    variance_limits: Array
    has_aliased: Any
    wald: Wald | None

    @property
    def is_fitted(self) -> np.ndarray:
        return np.isfinite(self.edf)


def _blank(screen: Screen, with_tests: bool) -> Numbers:
    """For all the responses, as if none could be fitted."""
    design = screen.design
    spec = screen.model.spec
    count = len(screen.responses.names)
    n_terms = len(outline(spec).terms)
    n_coefficients = len(coefficient_names(spec, design, True))
    check_bytes(8.0 * count * n_coefficients**2, "Fit fewer at a time.", "The coefficients' errors")

    def nans(*shape: int) -> np.ndarray:
        return np.full((count, *shape), np.nan)

    wald = None
    if with_tests:
        wald = Wald(
            nans(n_coefficients),
            nans(n_coefficients, n_coefficients),
            nans(n_coefficients),
            FTests(nans(n_terms), nans(n_terms), nans(n_terms)),
            np.zeros((count, n_terms, len(design.pieces)), bool),
        )
    covariances = tuple(nans(g.n_classes, g.width, g.width) for g in design.groupings)
    surveyed = screen.survey.status
    return Numbers(
        edf=nans(),
        sigma2=nans(),
        dispersion=nans(),
        score=nans(),
        status=np.where(surveyed == Status.OK, int(Status.TOO_FEW_ROWS), surveyed),
        converged=np.zeros(count, bool),
        covariances=covariances,
        identified=tuple(np.ones(entries.shape, bool) for entries in covariances),
        params=Params(**{kind: nans(size) for kind, size in design.counts._asdict().items()}),
        variance_limits=np.zeros((count, design.counts.log_sigma), int),
        has_aliased=np.zeros(count, bool),
        wald=wald,
    )


def fitted_numbers(screen: Screen, criterion: Criterion) -> Numbers:
    request = screen.model.request
    with_tests = isinstance(criterion, LikelihoodCriterion) or not request.tuned

    def read(fit_by: Callable[[Criterion, Params | None], BareFit], _: None) -> Numbers:
        fit = fit_by(criterion, request.params)
        found = fit.estimates
        log_sd = found.params.log_sd  # which lacks any level that the response lacks
        room = np.zeros(screen.design.counts.log_sd - len(log_sd))
        return Numbers(
            found.edf,
            found.sigma2,
            fitted_dispersion(found),
            found.score,
            found.status,
            found.converged,
            found.covariances,
            found.identified.covariances,
            dataclasses.replace(found.params, log_sd=namespace(log_sd).concatenate([log_sd, room])),
            found.limits.log_sigma,
            found.aliased.any(),
            wald_tests(fit) if with_tests else None,
        )

    numbers = _blank(screen, with_tests)
    screen.fill("Fitting", numbers, read)
    return numbers


def _troubles(screen: Screen, numbers: Numbers) -> Iterator[tuple[str, np.ndarray]]:
    """What may be amiss with a response, and the responses that it holds for."""
    surveyed = screen.survey.status
    for code, words in _UNFITTED.items():
        yield words, surveyed == code
    is_fitted = numbers.is_fitted
    status = np.where(surveyed == Status.OK, numbers.status, Status.OK)
    for flags in numbers.identified:
        status[(status == Status.OK) & is_fitted & ~flags.all((1, 2, 3))] = Status.UNIDENTIFIED
    for words in dict.fromkeys(TROUBLES.values()):
        yield words, np.isin(status, [code for code in TROUBLES if TROUBLES[code] == words])
    yield "had collinear columns, which were left out", is_fitted & numbers.has_aliased
    yield "had missing values, whose rows were dropped", is_fitted & screen.survey.lacks_rows


def trouble_notes(screen: Screen, numbers: Numbers) -> Iterator[str]:
    """The one warning about the responses, if any need it."""
    names = screen.responses.names
    counts = [
        f"{flags.sum():,} {words} (first {names[flags.argmax()]!r})"
        for words, flags in _troubles(screen, numbers)
        if flags.any()
    ]
    if counts:
        yield f"Of {len(names):,} responses, {'; '.join(counts)}."
