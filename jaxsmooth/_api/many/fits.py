"""The fits of one model to many responses."""

import numbers
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxsmooth._api.frames.request import fit_record, with_response
from jaxsmooth._api.frames.result import Fit
from jaxsmooth._api.many.numbers import Numbers, fitted_numbers, trouble_notes
from jaxsmooth._api.many.prediction import confidence_intervals
from jaxsmooth._api.many.screen import Screen
from jaxsmooth._api.many.tables import (
    ManyCoefficients,
    ManyPredictions,
    ManyTests,
    false_discovery_rates,
    many_coefficients,
)
from jaxsmooth._backend.checks import choice, positive
from jaxsmooth._backend.host.calls import hosted, hosted_methods
from jaxsmooth._backend.progress import progress_bar
from jaxsmooth._backend.types import Frame
from jaxsmooth._backend.warn import warn
from jaxsmooth._frames.data.export import make_frame
from jaxsmooth._frames.data.text import label_text, text_array
from jaxsmooth._post.inference.coefficients import coefficient_names
from jaxsmooth._post.inference.intervals import read_coverage
from jaxsmooth._post.inference.names import Names, terms_without_intercept
from jaxsmooth._post.inference.random_effects import group_variance
from jaxsmooth._post.report.table import refit_note
from jaxsmooth._post.report.tails import f_tail
from jaxsmooth._post.report.wald import Wald
from jaxsmooth._solve.criteria import REML

_ARRAYS = ("edf", "sigma2", "dispersion", "score", "status", "converged")


@hosted_methods
@dataclass(frozen=True, eq=False, repr=False)
class Fits:
    """What `fit_many` returns. `fits[i]` or `fits[name]` is a whole `Fit`, made on demand.

    names: of the responses. Those of an array are "y0", "y1" and so on.
    edf, sigma2, dispersion, score, converged: those of a `Fit`, as arrays.
    status: the code of each one's `Status`.

    >>> import jaxsmooth as js
    >>> fits = js.fit_many("~ x", {"x": [0, 1, 2, 3]}, {"a": [1, 4, 4, 7], "b": [2, 1, 2, 1]})
    >>> len(fits), fits.names, fits.sigma2
    (2, ('a', 'b'), array([0.9, 0.4]))
    >>> fits["a"]
    <Fit 'a ~ x': n=4, edf=2, sigma2=0.9>
    """

    names: tuple[str, ...]
    edf: np.ndarray
    sigma2: np.ndarray
    dispersion: np.ndarray
    score: np.ndarray
    status: np.ndarray
    converged: np.ndarray
    _formula: str
    _columns: dict[str, Any]  # of the data
    _screen: Screen
    _numbers: Numbers

    def __len__(self) -> int:
        return len(self.names)

    def __repr__(self) -> str:
        return (
            f"<Fits {self._formula!r}: {len(self):,} responses, {self.converged.sum():,} converged>"
        )

    def _position(self, key: int | str) -> int:
        if isinstance(key, str):
            if key not in self.names:
                raise KeyError(f"No response is named {key!r}.")
            return self.names.index(key)
        if isinstance(key, bool) or not isinstance(key, numbers.Integral):
            raise TypeError(f"A fit is chosen by its position or its name, not by {key!r:.60}.")
        if not -len(self) <= key < len(self):
            raise IndexError(f"There are {len(self):,} responses, so none has the position {key}.")
        return int(key) % len(self)

    @hosted
    def __getitem__(self, key: int | str) -> Fit:
        position = self._position(key)
        self._screen.survey.read(np.array([position]))  # which refuses one that has been changed
        formula, name = with_response(self._formula, self.names[position], list(self._columns))
        data = self._columns | {name: self._screen.responses.column(position)}
        return Fit(
            fit_record(formula, data, self._screen.model.request.given._replace(progress=False))
        )

    def __contains__(self, name: object) -> bool:
        return name in self.names

    def __iter__(self) -> Iterator[Fit]:
        return map(self.__getitem__, range(len(self)))

    @property
    def variances(self) -> dict[str, Any]:
        """By grouping, as those of a `Fit`, with a first axis of responses.

        One is NaN if the rows that a response has left do not determine it.

        >>> import jaxsmooth as js
        >>> fits = js.fit_many("~ (1 | g)", {"g": [*"aabbcc"]}, {"y": [1, 3, 4, 6, 7, 9]})
        >>> fits.variances["g"].round(3)
        array([8.])
        """
        spec = self._screen.model.spec
        variances = {}
        lacks_rows = self._screen.survey.lacks_rows[:, None, None, None]
        for i, effect in enumerate(spec.effects):
            is_lost = lacks_rows & ~self._numbers.identified[i]
            found = np.where(is_lost, np.nan, self._numbers.covariances[i])
            variances[effect.name] = group_variance(spec, effect, found)
        return variances

    def to_frame(self) -> Frame:
        """A row for each response, with the arrays, and each variance that is a single number.

        >>> import jaxsmooth as js
        >>> fits = js.fit_many("~ (1 | g)", {"g": [*"aabbcc"]}, {"y": [1, 3, 4, 6, 7, 9]})
        >>> list(fits.to_frame().columns)[-3:]
        ['status', 'converged', 'variance(g)']
        """
        columns = {"response": text_array(self.names)} | {k: getattr(self, k) for k in _ARRAYS}
        for name, variances in self.variances.items():
            by_suffix = {"": variances}
            if isinstance(variances, dict):
                by_suffix = {f"[{label_text(level)}]": x for level, x in variances.items()}
            columns |= {f"variance({name}){end}": x for end, x in by_suffix.items() if x.ndim == 1}
        return make_frame(columns, None)

    @cached_property
    def _wald(self) -> Wald:
        if self._numbers.wald is not None:
            return self._numbers.wald
        with jax.enable_x64(True):
            by_reml = fitted_numbers(self._screen, REML())
        if (by_reml.status != self._numbers.status).any():
            for note in trouble_notes(self._screen, by_reml):
                warn(f"This rests on fits by REML. {note}")
        assert by_reml.wald is not None
        return by_reml.wald

    @property
    def _note(self) -> str:
        return refit_note(self._screen.model.request.criterion) * (self._numbers.wald is None)

    def tests(self) -> ManyTests:
        """The F tests of `Fit.tests` for every response, with their false discovery rates.

        >>> import jaxsmooth as js
        >>> fits = js.fit_many("~ x", {"x": [0, 1, 2, 3]}, {"a": [1, 4, 4, 7], "b": [2, 1, 2, 1]})
        >>> fits.tests().p.round(3)
        array([[0.051],
               [0.553]])
        """
        terms = tuple(terms_without_intercept(self._screen.model.spec))
        statistic, df, df_residual = np.array(self._wald.terms)
        p = f_tail(statistic, df, df_residual)
        q = false_discovery_rates(p)
        return ManyTests(self.names, terms, statistic, df, df_residual, p, q, self._note)

    def coefficients(self, *, level: float = 0.95) -> ManyCoefficients:
        """Those of `Fit.coefficients` for every response.

        >>> import jaxsmooth as js
        >>> fits = js.fit_many("~ x", {"x": [0, 1, 2, 3]}, {"a": [1, 4, 4, 7], "b": [2, 1, 2, 1]})
        >>> fits.coefficients().names, fits.coefficients().se.shape
        (('Intercept', 'x'), (2, 2))
        """
        level = positive(level, "level", below=1)
        names = coefficient_names(self._screen.model.spec, self._screen.design, as_in_r=True)
        return many_coefficients(self.names, names, self._wald, level, self._note)

    def predict(
        self,
        new: Frame,
        *,
        random: bool | Names = True,
        level: float = 0.95,
        interval: str = "confidence",
        scale: str = "response",
        weights: str | ArrayLike | None = None,
        simultaneous: bool = False,
        seed: int = 0,
        uncertainty: str = "conditional",
    ) -> ManyPredictions:
        """Those of `Fit.predict` for every response.

        Pointwise, conditional confidence intervals are batched. Any others take each `Fit` in turn.

        >>> import jaxsmooth as js
        >>> fits = js.fit_many("~ x", {"x": [0, 1, 2, 3]}, {"a": [1, 4, 4, 7], "b": [2, 1, 2, 1]})
        >>> fits.predict({"x": [1.5]}).fit
        array([[4. ],
               [1.5]])
        """
        coverage = read_coverage(level, simultaneous, seed, uncertainty)
        interval = choice(interval, "interval", ("confidence", "prediction"))
        is_plain = (
            interval == "confidence" and weights is None and not (simultaneous or coverage.full)
        )
        if is_plain or not self._numbers.is_fitted.any():
            with jax.enable_x64(True):
                arrays = confidence_intervals(
                    self._screen, self._numbers, new, random, level, scale
                )
        else:
            arrays = self._each_prediction(
                new,
                random=random,
                level=level,
                interval=interval,
                scale=scale,
                weights=weights,
                simultaneous=simultaneous,
                seed=seed,
                uncertainty=uncertainty,
            )
        fit, se, lower, upper = arrays
        return ManyPredictions(self.names, fit, se, lower, upper, coverage.level)

    def _each_prediction(self, new: Frame, **options: Any) -> np.ndarray:
        """One response that cannot predict, as for a level that it lacks, stops no other."""
        positions = np.flatnonzero(self._numbers.is_fitted).tolist()
        progress = self._screen.model.request.given.progress
        arrays = None
        errors: dict[str, ValueError] = {}
        with progress_bar("Predicting", len(positions), progress, " fits") as advance:
            for position in positions:
                try:
                    found = self[position].predict(new, **options)
                except ValueError as error:
                    errors[self.names[position]] = error.with_traceback(None)
                else:
                    if arrays is None:
                        arrays = np.full((4, len(self), len(found.fit)), np.nan)
                    arrays[:, position] = found.fit, found.se, found.lower, found.upper
                advance(1)
        if errors:
            name, first = next(iter(errors.items()))
            if arrays is None:
                raise first
            warn(
                f"{len(errors):,} responses could not predict, and gave NaN. For {name!r}: {first}"
            )
        assert arrays is not None
        return arrays


def fits_of(formula: str, columns: dict[str, Any], screen: Screen, found: Numbers) -> Fits:
    arrays = {name: np.array(getattr(found, name)) for name in _ARRAYS}
    names = screen.responses.names
    return Fits(names, **arrays, _formula=formula, _columns=columns, _screen=screen, _numbers=found)
