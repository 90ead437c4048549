"""How a fit ended. Traced code cannot raise, so every fit carries one of these codes."""

from enum import IntEnum


class Status(IntEnum):
    """The outcome of a fit. `Status(int(solution.status)).message` explains it.

    >>> import jaxsmooth as js
    >>> solution = js.tune(js.Model([js.linear([0, 1, 2, 3])]), [1, 4, float("nan"), 7])
    >>> js.Status(int(solution.status))
    <Status.BAD_INPUT: 2>
    """

    OK = 0
    NOT_CONVERGED = 1
    BAD_INPUT = 2
    TOO_FEW_ROWS = 3
    SINGULAR = 4
    EXACT_FIT = 5
    UNIDENTIFIED = 6
    AT_BOUND = 7
    IMPRECISE = 8
    SEPARATED = 9
    BEYOND_FLOAT32 = 10

    @property
    def message(self) -> str:
        """What happened, and what to do about it.

        >>> import jaxsmooth as js
        >>> js.Status.OK.message
        'The fit succeeded.'
        """
        return _MESSAGES[self]


_MESSAGES = {
    Status.OK: "The fit succeeded.",
    Status.NOT_CONVERGED: (
        "The search stopped before the gradient vanished; this is the best point it found. "
        "If you gave an optimizer, try the default one; otherwise simplify the model."
    ),
    Status.BAD_INPUT: (
        "A row with weight holds a NaN, an infinity or a code out of range, a weight is negative, "
        "two rows of a series are at one time, a response is impossible in its family, or a "
        "setting is invalid. Mend it, or give the row weight zero."
    ),
    Status.TOO_FEW_ROWS: (
        "There are too few rows for the unpenalised terms: REML needs more than one for each of "
        "their columns, and GCV more than alpha. Remove terms, or use REML if that is enough."
    ),
    Status.SINGULAR: (
        "The normal equations or the criterion could not be evaluated at these parameters. "
        "Raise the penalties, cap weights that dwarf the rest, and check that any penalty of your "
        "own is positive semidefinite."
    ),
    Status.EXACT_FIT: (
        "The model reproduces the response, or the criterion is lowest where it does, so there is "
        "no noise to tune on. This is the limiting fit."
    ),
    Status.UNIDENTIFIED: (
        "The data cannot determine a variance: the unpenalised terms already span its random "
        "effect, or it cannot be told from the noise. `identified` or `noise.identified` shows "
        "which. Simplify the model."
    ),
    Status.AT_BOUND: (
        "A bound of the search limits the fit, and the criterion may be lower beyond it. Transform "
        "an x with tight clusters or values far apart, cap weights that dwarf the rest, and make "
        "groups that differ vastly a fixed factor."
    ),
    Status.IMPRECISE: (
        "The noise is so faint beside the signal, or beside the heaviest rows, that rounding error "
        "affects the fit. Make groups that differ vastly a fixed factor, subtract what is known as "
        "an offset, or cap the weights."
    ),
    Status.SEPARATED: (
        "The response is separated: on some rows the model can bring the mean as close to its "
        "limit as it likes, so their estimates and standard errors are arbitrary. Merge or drop "
        "levels or cells without events, make them a random effect, or simplify the model."
    ),
    Status.BEYOND_FLOAT32: (
        "The fit is sound, but float32 cannot hold its numbers: one is above 3e38, or the noise "
        "variance is below 1e-38. Rescale y, x or the weights, or turn on jax_enable_x64."
    ),
}

FAILURES = (Status.BAD_INPUT, Status.TOO_FEW_ROWS, Status.SINGULAR)  # these leave no numbers
TROUBLES = {  # for a warning that counts many fits
    **dict.fromkeys(FAILURES, "could not be fitted, and gave NaN"),
    Status.NOT_CONVERGED: "did not converge",
    Status.EXACT_FIT: "fitted the response exactly",
    Status.UNIDENTIFIED: "left a variance undetermined",
    Status.AT_BOUND: "ended at a bound of the search",
    Status.IMPRECISE: "had noise as faint as rounding error",
    Status.SEPARATED: "had a separated response",
}
