"""Parsing the text of `noise=`, such as "ar1(t | g) + variance(c)"."""

from dataclasses import replace

from jaxsmooth._frames.formula.algebra import note_reference, summands
from jaxsmooth._frames.formula.atoms import Variable, read_numeric, read_predictor
from jaxsmooth._frames.formula.formula import (
    MAX_EFFECTS,
    Formula,
    NoiseTerms,
    Timeline,
    check_steps,
    read_groups,
)
from jaxsmooth._frames.formula.syntax import FormulaError, MistakeError, Node, read_sum

_AR1 = "ar1(t | g) for serial correlation within groups, or ar1(t) for one series"
_VARIANCE = "variance(c) for a factor or a number"


def _timeline(node: Node) -> Timeline:
    """The meaning of `t` or `t | g`."""
    if node.kind != "bar":
        return Timeline(read_numeric(node, "The time"), ())
    left, right = node.children
    if node.text != "|" or right.kind == "sum" or right.matches("call", "gr"):
        raise MistakeError("Write the series as t | g, or as t | a:b for two columns.", right.at)
    if left.kind == "number":
        raise MistakeError("Name the column of times, or of the visits' numbers.", left.at)
    time = read_numeric(left, "The time")
    factors, _ = read_groups(right)
    return Timeline(time, factors[-1])  # of nested factors, the finest


def _depends_on(variable: Variable, response: Variable) -> bool:
    """Whether a variable reads every column that the response does."""
    return {*response.columns} <= {*variable.columns}


def _variance_term(node: Node, response: Variable) -> Variable:
    """The argument of `variance()`."""
    variable = None if node.kind in ("bar", "interaction") else read_predictor(node)
    if variable is None or (node.kind in ("sum", "product") and len(variable.columns) > 1):
        raise MistakeError(
            "variance() takes one column. Add a term for each, as in variance(a) + variance(b), "
            "make a column of their combinations, or put arithmetic on several inside I().",
            node.at,
        )
    if _depends_on(variable, response):
        raise MistakeError(
            "The variance cannot depend on the response itself. If it grows with the mean, fit "
            "the log, or use a column that grows too.",
            node.at,
        )
    return variable


def _noise_terms(text: str, response: Variable, references: dict[str, str]) -> NoiseTerms:
    """The terms of the noise model. Reference levels that they name are added to `references`."""
    serial = None
    variance_terms: dict[Variable, None] = {}  # an ordered set
    for added, node in summands(read_sum(text)):
        if not added or node.kind != "call" or node.text not in ("ar1", "variance"):
            raise MistakeError(f"noise= is a sum of these: {_AR1}; {_VARIANCE}.", node.at)
        if len(node.children) != 1 or node.children[0].kind == "keyword":
            usage = _AR1 if node.text == "ar1" else _VARIANCE
            raise MistakeError(f"Write {usage}.", node.at)
        if node.text == "variance":
            variable = _variance_term(node.children[0], response)
            note_reference(references, variable, node.at)
            variance_terms |= dict.fromkeys(variable.pieces)
        elif serial is None:
            serial = _timeline(node.children[0])
        else:
            raise MistakeError("noise= can hold only one ar1().", node.at)
        if serial and _depends_on(serial.time, response):
            raise MistakeError("The response cannot be the time too.", node.at)
        if len(variance_terms) > MAX_EFFECTS:
            raise MistakeError(f"noise= may have at most {MAX_EFFECTS} variance terms.", node.at)
    return NoiseTerms(text, serial, tuple(variance_terms))


def with_noise(formula: Formula, text: str | None) -> Formula:
    """The formula with this noise model, or a `FormulaError` with a caret."""
    if text is None:
        return formula
    if not isinstance(text, str):
        raise FormulaError(
            f'noise must be text, not {type(text).__name__}: noise="ar1(t | g) + variance(c)".'
        )
    references = dict(formula.references)
    try:
        noise = _noise_terms(text, formula.response, references)
        formula = replace(formula, noise=noise, references=tuple(references.items()))
        check_steps(formula, 0)
    except MistakeError as mistake:
        raise mistake.shown_in(text) from None
    return formula


def parse_timeline(text: str) -> Timeline:
    """The meaning of `t | g` or `t`."""
    if not isinstance(text, str):
        raise FormulaError(f'series must be text, such as "t | g", not {type(text).__name__}.')
    try:
        return _timeline(read_sum(text))
    except MistakeError as mistake:
        raise mistake.shown_in(text) from None
