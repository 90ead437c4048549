"""The tests, coefficients and predictions of many fits. Their first axis is the responses."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jaxsmooth._backend.types import Frame
from jaxsmooth._frames.data.display import Cells, Printed, cells_of
from jaxsmooth._frames.data.export import make_frame
from jaxsmooth._frames.data.text import text_array
from jaxsmooth._post.report.table import t_intervals, t_tests
from jaxsmooth._post.report.wald import Wald


def false_discovery_rates(p: np.ndarray) -> np.ndarray:
    """The adjustment of Benjamini and Hochberg (1995) in each column. A NaN does not count."""
    order = np.argsort(p, axis=0)  # which puts NaN last
    ranks = np.arange(1, len(p) + 1)[:, None]
    scaled = np.take_along_axis(p, order, 0) * np.isfinite(p).sum(0) / ranks
    q = np.empty(p.shape)
    np.put_along_axis(q, order, np.fmin.accumulate(scaled[::-1])[::-1], 0)
    return q


@dataclass(frozen=True, eq=False, repr=False)
class _Long(Printed):
    """A table with a row for each response and each of some labels."""

    responses: tuple[str, ...]

    def _wide(self) -> tuple[str, np.ndarray, Sequence[str]]:
        """The heading of the labels, the labels, and the names of the arrays."""
        raise NotImplementedError

    def _columns(self) -> dict[str, np.ndarray]:
        heading, labels, names = self._wide()
        return {
            "response": np.repeat(text_array(self.responses), len(labels)),
            heading: np.tile(labels, len(self.responses)),
            **{name: getattr(self, name).ravel() for name in names},
        }

    def _cells(self) -> Cells:
        return cells_of(self._columns())

    def to_frame(self) -> Frame:
        """A long frame, with the response and the term, coefficient or row in its first columns.

        >>> import jaxsmooth as js
        >>> fits = js.fit_many("~ x", {"x": [0, 1, 2, 3]}, {"a": [1, 4, 4, 7], "b": [2, 1, 2, 1]})
        >>> fits.coefficients().to_frame().shape
        (4, 8)
        """
        return make_frame(self._columns(), None)


@dataclass(frozen=True, eq=False, repr=False)
class ManyTests(_Long):
    """A type II F test of each term for each response: arrays of responses by `terms`.

    `q` is the false discovery rate of Benjamini and Hochberg, among the responses within a term.

    >>> import jaxsmooth as js
    >>> fits = js.fit_many("~ x", {"x": [0, 1, 2, 3]}, {"a": [1, 4, 4, 7], "b": [2, 1, 2, 1]})
    >>> fits.tests()
    response    term  statistic      df  df_residual       p       q
    a              x         18       1            2  0.0513   0.103
    b              x        0.5       1            2   0.553   0.553
    """

    terms: tuple[str, ...]
    statistic: np.ndarray
    df: np.ndarray
    df_residual: np.ndarray
    p: np.ndarray
    q: np.ndarray
    note: str

    def _wide(self) -> tuple[str, np.ndarray, Sequence[str]]:
        return "term", text_array(self.terms), ("statistic", "df", "df_residual", "p", "q")

    def _notes(self) -> Sequence[str]:
        return [self.note]


@dataclass(frozen=True, eq=False, repr=False)
class ManyCoefficients(_Long):
    """The fields of a fit's coefficients, as arrays of responses by `names`.

    >>> import jaxsmooth as js
    >>> fits = js.fit_many("~ x", {"x": [0, 1, 2, 3]}, {"a": [1, 4, 4, 7], "b": [2, 1, 2, 1]})
    >>> fits.coefficients().estimate
    array([[ 1.3,  1.8],
           [ 1.8, -0.2]])
    """

    names: tuple[str, ...]
    estimate: np.ndarray
    se: np.ndarray
    df: np.ndarray
    p: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    covariance: np.ndarray
    level: float
    note: str

    def _wide(self) -> tuple[str, np.ndarray, Sequence[str]]:
        return "name", text_array(self.names), ("estimate", "se", "df", "p", "lower", "upper")

    def _notes(self) -> Sequence[str]:
        return [f"{100 * self.level:g}% intervals. {self.note}".strip()]


def many_coefficients(
    responses: tuple[str, ...], names: tuple[str, ...], wald: Wald, level: float, note: str
) -> ManyCoefficients:
    errors = t_tests(wald) | t_intervals(wald, level)
    estimate = np.array(wald.estimate)
    return ManyCoefficients(responses, names, estimate, **errors, level=level, note=note)


@dataclass(frozen=True, eq=False, repr=False)
class ManyPredictions(_Long):
    """The fields of a fit's prediction, as arrays of responses by new rows.

    >>> import jaxsmooth as js
    >>> fits = js.fit_many("~ x", {"x": [0, 1, 2, 3]}, {"a": [1, 4, 4, 7], "b": [2, 1, 2, 1]})
    >>> fits.predict({"x": [0, 10]}).fit
    array([[ 1.3, 19.3],
           [ 1.8, -0.2]])
    """

    fit: np.ndarray
    se: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    level: float

    def _wide(self) -> tuple[str, np.ndarray, Sequence[str]]:
        return "row", np.arange(self.fit.shape[1]), ("fit", "se", "lower", "upper")
