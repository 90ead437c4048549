"""Hints for users of R and patsy: what to write in place of a function that we do not know."""

from jaxsmooth._backend.names import quoted
from jaxsmooth._frames.formula.steps import FUNCTIONS
from jaxsmooth._frames.formula.syntax import MistakeError, Node

_MOST_MARGINS = 4  # a hint spells out at most this many margins of a tensor product


def spelled(node: Node, position: int, fallback: str) -> str:
    """An argument of a call for a message, or `fallback` if it is absent or complicated."""
    if position >= len(node.children):
        return fallback
    argument = node.children[position]
    if argument.kind == "call" and argument.text in FUNCTIONS:
        return f"{argument.text}({spelled(argument, 0, fallback)})"
    return quoted(argument.text) if argument.kind == "name" else fallback


def unknown_call(node: Node) -> MistakeError:
    """The error for a call of an unknown function, with our way to write what was likely meant."""
    name = node.text
    x = spelled(node, 0, "x")
    z = spelled(node, 1, "z")
    bare_name = name.rpartition(".")[2].lower()  # log, of np.log or LOG
    if name in ("te", "ti", "t2"):
        further = filter(None, (spelled(node, i, "") for i in range(2, _MOST_MARGINS)))
        product = " * ".join(f"s({margin})" for margin in (x, z, *further))
        hint = f"Write a tensor product, with its main effects, as {product}."
    elif name in ("bs", "ns", "cr", "lo", "S"):
        hint = f"Write a curve as s({x}), or as s({x}, df=4) to fix its smoothing."
    elif name in ("c", "ordered", "Categorical"):
        hint = f"Write a factor as C({x})."
    elif name in ("relevel", "Treatment"):
        hint = f'Choose a reference level as in C({x}, ref="placebo").'
    elif name in ("center", "standardize"):
        hint = f"Write scale({x}), or scale({x}, scale=FALSE) only to centre it."
    elif name in ("Error", "re", "random", "gr"):
        hint = "Write a random effect as (1 | g) or (1 | gr(g, by=h))."
    elif name == "Q":
        hint = "Put an odd column name in `backticks`."
    elif bare_name == "ln":
        hint = f"Write log({x})."
    elif bare_name in FUNCTIONS:
        hint = f"Write {bare_name}({x})."
    else:
        hint = (
            "A formula is not code; it knows s, C, I, offset, poly, scale, "
            f"{', '.join(FUNCTIONS)}. Compute anything else as a column of the data."
        )
    return MistakeError(f"Syntax error: unknown function {name[:40]}(). {hint}", node.at)
