"""`fit_many`: one model, fitted to each of many responses."""

import copy
from collections.abc import Sequence

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxsmooth._api.frames.request import (
    Keywords,
    lacks_response,
    require_frame,
    specified_without_response,
)
from jaxsmooth._api.many.fits import Fits, fits_of
from jaxsmooth._api.many.numbers import fitted_numbers, trouble_notes
from jaxsmooth._api.many.responses import read_responses
from jaxsmooth._api.many.screen import Screen
from jaxsmooth._backend.host.calls import hosted
from jaxsmooth._backend.optimizers import GivenOptimizer
from jaxsmooth._backend.types import Frame
from jaxsmooth._backend.warn import warn
from jaxsmooth._model.params import Params, checked


def _refuse_missing(screen: Screen) -> None:
    lacking = np.flatnonzero(screen.survey.lacks_rows)
    if len(lacking):
        first = screen.responses.names[lacking[0]]
        raise ValueError(f"Values are missing in {len(lacking):,} responses, first in {first!r}.")


@hosted
def fit_many(
    formula: str,
    data: Frame,
    responses: Frame | ArrayLike | Sequence[str],
    *,
    family: str = "gaussian",
    link: str | None = None,
    trials: str | ArrayLike | None = None,
    criterion: str | None = "reml",
    alpha: float | None = None,
    sigma2: float | None = None,
    weights: str | ArrayLike | None = None,
    noise: str | None = None,
    params: Params | None = None,
    optimizer: GivenOptimizer | None = None,
    missing: str = "drop",
    progress: bool | None = None,
    device: jax.Device | Sequence[jax.Device] | None = None,
) -> Fits:
    """Fit one model to each of many responses, each with its own tuning and its own tests.

    A missing value drops its row for that response alone. A response that is constant, empty or
    impossible gets a status and NaN. One warning counts the responses that had any trouble.

    Args:
        formula: without a response, such as `"~ s(x) * arm + (1 | g)"`.
        data: a frame, or a dict of columns.
        responses: an array, a frame or a SciPy sparse matrix, with a row for each of `data` and a
            column for each response; or a list of columns of `data`. They are not copied, so
            leave them unchanged while the result is in use.
        criterion: as in `fit`, but "reml" by default.
        device: a `jax.Device` or several, which then share the responses.

    The other arguments are those of `fit`.

    >>> import jaxsmooth as js, numpy as np
    >>> rng = np.random.default_rng(0)
    >>> data = {"x": rng.uniform(0, 6, 60), "g": np.arange(60) // 6}
    >>> y = rng.normal(size=(60, 100))
    >>> y[:, :3] += 2 * np.sin(data["x"])[:, None]  # three of the hundred have a curve
    >>> tests = js.fit_many("~ s(x, k=8) + (1 | g)", data, y).tests()
    >>> np.flatnonzero(tests.q[:, 0] < 0.01)
    array([0, 1, 2])
    """
    if not lacks_response(formula):
        raise ValueError(
            f'fit_many takes a formula without a response, such as "~ s(x)", not {formula!r:.60}.'
        )
    require_frame(data, "fit_many")
    trials, weights = copy.deepcopy((trials, weights))
    given = Keywords(
        family,
        link,
        trials,
        criterion or "reml",
        alpha,
        sigma2,
        weights,
        noise,
        params,
        optimizer,
        missing,
        progress,
        device,
    )
    model, columns = specified_without_response(formula, data, given)
    request = model.request
    is_binary = request.family is not None and request.family.is_binary(request.formula)
    table = read_responses(responses, data, model.source.catalog.tally.rows, is_binary)
    with jax.enable_x64(True):
        screen = Screen(model, table)
        if request.params is not None:
            checked(screen.design, request.params)
        if request.missing == "raise":
            _refuse_missing(screen)
        numbers = fitted_numbers(screen, request.criterion)
    for note in (*model.notes(), *trouble_notes(screen, numbers)):
        warn(note)
    return fits_of(formula, copy.deepcopy(columns), screen, numbers)
