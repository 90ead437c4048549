"""What the text of `noise=` means."""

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
    """From `t` or `t | g`."""
    if node.kind != "bar":
        return Timeline(read_numeric(node, "The time"), ())
    time, right = node.children
    if node.text != "|" or right.kind == "sum" or right.matches("call", "gr"):
        raise MistakeError("Write the series as t | g, or as t | a:b for two columns.", right.at)
    if time.kind == "number":
        raise MistakeError("Name the column of times, or of the visits' numbers.", time.at)
    return Timeline(read_numeric(time, "The time"), read_groups(right)[0][-1])


def _reads(variable: Variable, response: Variable) -> bool:
    return {*response.columns} <= {*variable.columns}


def _spread(node: Node, response: Variable) -> Variable:
    variable = None if node.kind in ("bar", "interaction") else read_predictor(node)
    if variable is None or (node.kind in ("sum", "product") and variable.columns[1:]):
        raise MistakeError(
            "variance() takes one column. Add a term for each, as in variance(a) + variance(b), "
            "make a column of their combinations, or put arithmetic on several inside I().",
            node.at,
        )
    if _reads(variable, response):
        raise MistakeError(
            "The variance cannot depend on the response itself. If it grows with the mean, fit "
            "the log, or use a column that grows too.",
            node.at,
        )
    return variable


def _terms(text: str, response: Variable, references: dict[str, str]) -> NoiseTerms:
    serial, variance_terms = None, dict[Variable, None]()
    for added, node in summands(read_sum(text)):
        if not added or node.kind != "call" or node.text not in ("ar1", "variance"):
            raise MistakeError(f"noise= is a sum of these: {_AR1}; {_VARIANCE}.", node.at)
        if len(node.children) != 1 or node.children[0].kind == "keyword":
            raise MistakeError(f"Write {_AR1 if node.text == 'ar1' else _VARIANCE}.", node.at)
        if node.text == "variance":
            spread = _spread(node.children[0], response)
            note_reference(references, spread, node.at)
            variance_terms |= dict.fromkeys(spread.pieces)
        elif serial is None:
            serial = _timeline(node.children[0])
        else:
            raise MistakeError("noise= can hold only one ar1().", node.at)
        if serial and _reads(serial.time, response):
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
        noise = _terms(text, formula.response, references)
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
