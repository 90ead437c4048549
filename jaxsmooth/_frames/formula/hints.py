"""What to write in place of a function that a formula does not know."""

from jaxsmooth._backend.names import quoted
from jaxsmooth._frames.formula.steps import FUNCTIONS
from jaxsmooth._frames.formula.syntax import MistakeError, Node

_MOST_MARGINS = 4  # that a hint spells out


def spelled(node: Node, position: int, fallback: str) -> str:
    """An argument of a call, to show in a message."""
    if position >= len(node.children):
        return fallback
    argument = node.children[position]
    if argument.kind == "call" and argument.text in FUNCTIONS:
        return f"{argument.text}({spelled(argument, 0, fallback)})"
    return quoted(argument.text) if argument.kind == "name" else fallback


def unknown_call(node: Node) -> MistakeError:
    name, x, z = node.text, spelled(node, 0, "x"), spelled(node, 1, "z")
    short = name.rpartition(".")[2].lower()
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
    elif short in FUNCTIONS or short == "ln":
        hint = f"Write {'log' if short == 'ln' else short}({x})."
    else:
        hint = (
            "A formula is not code; it knows s, C, I, offset, poly, scale, "
            f"{', '.join(FUNCTIONS)}. Compute anything else as a column of the data."
        )
    return MistakeError(f"Syntax error: unknown function {name[:40]}(). {hint}", node.at)
