"""From JAX's trace of a function and its gradient to a flat list of steps."""

import functools
import math
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsmooth._backend.host.workers import start_worker
from jaxsmooth._backend.replay.native import recording
from jaxsmooth._backend.replay.operation import UnsupportedError

# Primitives that only wrap a trace, and the parameter that holds it.
_CALLS = {
    "checkpoint": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "eval_jaxpr": "call_jaxpr",
    "jit": "jaxpr",
    "remat2": "jaxpr",
}
_IDENTITIES = ("copy", "stop_gradient")


class Step(NamedTuple):
    """One result of a primitive. Values are known by their positions in `Trace.types`."""

    name: str
    params: Mapping[str, Any]
    operands: tuple[int, ...]
    result: int


class Trace(NamedTuple):
    """Value 0 is the point, and the leaves of the other arguments follow it."""

    steps: list[Step]
    types: list[Any]  # each value's shape and dtype; a length may be a polynomial in named ones
    constants: dict[int, np.ndarray]
    results: list[int]
    structure: Any  # the tree of the results
    ones: set[int]  # the values that are 1 throughout

    def needed(self) -> list[Step]:
        """The steps that the results take."""
        wanted = set(self.results)
        steps = []
        for step in reversed(self.steps):
            if step.result in wanted:
                wanted.update(step.operands)
                steps.append(step)
        return steps[::-1]

    def new(self, kind: Any, constant: Any = None) -> int:
        """The position of a new value of this kind."""
        if constant is not None:
            self.constants[len(self.types)] = np.asarray(constant, kind.dtype)
            if not kind.shape and kind.dtype == float and constant == 1:
                self.ones.add(len(self.types))
        self.types.append(kind)
        return len(self.types) - 1

    def add(self, name: str, params: Mapping[str, Any], operands: Sequence[int], kind: Any) -> int:
        """Append a step, and give the position of its result."""
        self.steps.append(Step(name, params, tuple(operands), self.new(kind)))
        return len(self.types) - 1


def _add_primitive(trace: Trace, equation: Any, operands: list[int]) -> list[int]:
    """Append the steps of one equation, and give the positions of its results."""
    name = equation.primitive.name
    params = equation.params
    kinds = [result.aval for result in equation.outvars]
    if _CALLS.get(name) in params:
        return _inline(trace, params[_CALLS[name]], operands)
    if name == "call_hi_primitive":  # a function with a custom derivative, under jax_custom_vjp3
        body = functools.partial(equation.primitive.to_lojax, **params)
        program = jax.make_jaxpr(body)(*[atom.aval for atom in equation.invars])
        return _inline(trace, program, operands)
    same = name == "convert_element_type" and trace.types[operands[0]].dtype == kinds[0].dtype
    if same or name in _IDENTITIES:
        return operands
    if name == "mul" and kinds[0].dtype == float:  # forward derivatives begin with ones
        for one, other in (operands, operands[::-1]):
            kind = trace.types[other]
            if one in trace.ones and kind.shape == kinds[0].shape and kind.dtype == float:
                return [other]
    if name == "broadcast_in_dim" and operands[0] in trace.ones:
        trace.ones.add(len(trace.types))
    if name in ("gather", "scatter-add"):
        window = kinds[0] if name == "gather" else trace.types[operands[2]]
        whole = {**params, "operand": trace.types[operands[0]].shape}
        kind = jax.core.ShapedArray(window.shape, np.dtype(int))
        operands[1] = trace.add("positions", whole, operands[1:2], kind)
    return [trace.add(name, {**params, "result": i}, operands, k) for i, k in enumerate(kinds)]


def _inline(trace: Trace, program: Any, arguments: Sequence[int]) -> list[int]:
    jaxpr = getattr(program, "jaxpr", program)
    known = dict(zip(jaxpr.invars, arguments, strict=True))
    for variable, constant in zip(jaxpr.constvars, getattr(program, "consts", ()), strict=True):
        known[variable] = trace.new(variable.aval, constant)

    def read(atom: Any) -> int:
        return trace.new(atom.aval, atom.val) if hasattr(atom, "val") else known[atom]

    for equation in jaxpr.eqns:
        results = _add_primitive(trace, equation, [read(atom) for atom in equation.invars])
        known.update(zip(equation.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def trace_steps(function: Callable[..., Any], kinds: Sequence[jax.ShapeDtypeStruct]) -> Trace:
    """The steps of a function, on flat arguments of these kinds."""
    with recording():
        program, shapes = jax.make_jaxpr(function, return_shape=True)(*kinds)
        if program.effects:
            raise UnsupportedError("a side effect, such as printing")
        trace = Trace([], list(kinds), {}, [], jax.tree.structure(shapes), set())
        trace.results.extend(_inline(trace, program, range(len(kinds))))
    return trace._replace(steps=trace.needed())


def traced_apart(make: Callable[..., Trace], *arguments: Any) -> Trace | None:
    """The trace, or None if there is none for NumPy, whatever the reason.

    A function may need to know a length, or hold a random key. If it is at fault itself, the
    compiled program that takes the replay's place raises its error again.

    It is made in a thread of its own, which a forked process can do too.
    Symbolic lengths leave cycles of caught exceptions behind. Their frames would keep the callers'
    frames alive, and with them all the rows, until the next full garbage collection.
    """

    def attempt() -> Trace | None:
        try:
            return make(*arguments)
        except Exception:
            return None

    return start_worker(attempt).result()


def length_of(polynomial: str, sizes: Mapping[str, int]) -> int:
    """A symbolic length as JAX prints it, such as `2*groups*width^2 - 1`."""
    if "(" in polynomial:
        raise UnsupportedError(f"the length {polynomial}")

    def power(base: str, exponent: str = "1") -> int:
        return (int(base) if base.isdigit() else sizes[base]) ** int(exponent)

    return sum(
        int(f"{sign}1") * math.prod(power(*factor.split("^")) for factor in term.split("*"))
        for sign, term in re.findall(r"([-+]?)([^-+]+)", polynomial.replace(" ", ""))
    )
