"""From JAX's trace of a function to a list of steps, in which only loops and branches nest."""

import functools
import math
import re
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxsmooth._backend.host.workers import start_worker
from jaxsmooth._backend.replay.flow import needed
from jaxsmooth._backend.replay.native import recording
from jaxsmooth._backend.replay.operation import UnsupportedError
from jaxsmooth._backend.replay.steps import Body, Step, Trace

# As platforms, an accelerator with memory to spare, and one without.
ROOMY = "roomy"
CRAMPED = "cramped"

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
# Primitives that stand for a JAX function, and the attribute that holds it. The first is a function
# with a custom derivative, under jax_custom_vjp3.
_DEFINED_BY = {"call_hi_primitive": "to_lojax", "jaxsmooth_limbs": "impl"}
_IDENTITIES = ("copy", "name", "stop_gradient", "xla_metadata_value")
_SCAN_OPTIONS = ("length", "reverse", "unroll")


def _branch_for(platform: str, platforms: Sequence[Sequence[str] | None]) -> int:
    """The position of the branch of `lax.platform_dependent` that runs. None is the default."""
    known = {("cpu",), (ROOMY,), ("mosaic",), None}  # Mosaic serves only Pallas
    if platform != "cpu" and not known.issuperset(platforms):
        raise UnsupportedError("a choice among accelerators")
    for position, names in enumerate(platforms):
        if names is None or platform in names:
            return position
    raise UnsupportedError("no branch for this platform")


def _is_identity(equation: Any, operand_type: Any) -> bool:
    name = equation.primitive.name
    if name == "reduce_precision":  # `jax.checkpoint` adds these, and they round nothing
        bits = jax.numpy.finfo(operand_type.dtype)
        kept = equation.params["exponent_bits"], equation.params["mantissa_bits"]
        return kept == (bits.nexp, bits.nmant)
    if name == "convert_element_type":
        return operand_type.dtype == equation.outvars[0].aval.dtype
    return name in _IDENTITIES


def _while_any(
    *operands: Any, cond_jaxpr: Any, body_jaxpr: Any, cond_nconsts: int, body_nconsts: int
) -> Any:
    """A loop that `vmap` has given a test for each member, as a loop with one test."""
    n_outer = cond_nconsts + body_nconsts

    def run(program: Any, *arguments: Any) -> list[Any]:
        return jax.core.eval_jaxpr(program.jaxpr, program.consts, *arguments)

    def tested(state: Sequence[Any]) -> tuple[Any, Sequence[Any]]:
        return run(cond_jaxpr, *operands[:cond_nconsts], *state)[0], list(state)

    def turn(last: tuple[Any, Sequence[Any]]) -> tuple[Any, Sequence[Any]]:
        goes_on, old = last
        new = run(body_jaxpr, *operands[cond_nconsts:n_outer], *old)
        masks = (jax.lax.broadcast_in_dim(goes_on, x.shape, range(goes_on.ndim)) for x in old)
        return tested(list(map(jax.lax.select, masks, new, old)))

    return jax.lax.while_loop(lambda last: last[0].any(), turn, tested(operands[n_outer:]))[1]


class _Flattener:
    """Collects the steps of one body. A step that it has already is not repeated."""

    def __init__(
        self, trace: Trace, platform: str, calls: Mapping[str, str], scalars: dict[Hashable, int]
    ) -> None:
        self.steps: list[Step] = []
        self._trace = trace
        self._platform = platform
        self._calls = calls  # that are inlined
        self._scalars = scalars  # the positions of the constant ones
        self._made: dict[Hashable, tuple[int, ...]] = {}
        self._ones: set[int] = set()  # values that are 1 throughout

    def _constant(self, kind: Any, value: Any) -> int:
        if not isinstance(kind.dtype, np.dtype):
            raise UnsupportedError(f"a constant of type {kind.dtype}")
        array = np.asarray(value, kind.dtype)
        if array.ndim:
            return self._trace.new(kind, array)
        key = array.dtype, array.tobytes()
        if key not in self._scalars:
            self._scalars[key] = self._trace.new(kind, array)
        if array.dtype == float and array == 1:
            self._ones.add(self._scalars[key])
        return self._scalars[key]

    def inline(self, program: Any, arguments: Sequence[int]) -> Sequence[int]:
        """Append the steps of a jaxpr, and give the positions of its results."""
        jaxpr = getattr(program, "jaxpr", program)
        known = dict(zip(jaxpr.invars, arguments, strict=True))
        for variable, constant in zip(jaxpr.constvars, getattr(program, "consts", ()), strict=True):
            known[variable] = self._constant(variable.aval, constant)

        def read(atom: Any) -> int:
            return self._constant(atom.aval, atom.val) if hasattr(atom, "val") else known[atom]

        for equation in jaxpr.eqns:
            results = self._equation(equation, [read(atom) for atom in equation.invars])
            known.update(zip(equation.outvars, results, strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    def _equation(self, equation: Any, operands: list[int]) -> Sequence[int]:
        name = equation.primitive.name
        params = equation.params
        if equation.effects:  # steps are dropped, merged and moved as if they had none
            raise UnsupportedError("a side effect, such as printing")
        if self._calls.get(name) in params:
            return self.inline(params[self._calls[name]], operands)
        if name in _DEFINED_BY:
            return self._by_way_of(
                getattr(equation.primitive, _DEFINED_BY[name]), equation, operands
            )
        if name == "cond":
            return self._branches(equation, operands)
        if name == "while":
            return self._while(equation, operands)
        if name == "scan":
            return self._scan(equation, operands)
        if len(operands) == 1 and _is_identity(equation, self._trace.types[operands[0]]):
            return operands
        if name == "mul" and (other := self._unit_factor_aside(equation, operands)):
            return other
        key = equation.primitive, *operands, *params.values()
        if key not in self._made:
            self._made[key] = self._add(equation, params, operands)
        if name == "broadcast_in_dim" and operands[0] in self._ones:
            self._ones.update(self._made[key])
        return self._made[key]

    def _by_way_of(
        self, function: Callable[..., Any], equation: Any, operands: list[int]
    ) -> Sequence[int]:
        """The steps of a function that takes the equation's operands and parameters."""
        traced = jax.make_jaxpr(functools.partial(function, **equation.params))
        return self.inline(traced(*(atom.aval for atom in equation.invars)), operands)

    def _unit_factor_aside(self, equation: Any, operands: list[int]) -> list[int]:
        """The other factor, if one is 1. Forward derivatives begin with ones."""
        result = equation.outvars[0].aval
        for one, other in (operands, operands[::-1]):
            kind = self._trace.types[other]
            if one in self._ones and kind.shape == result.shape:
                return [other] if kind.dtype == result.dtype == float else []
        return []

    def _add(
        self, equation: Any, params: Mapping[str, Any], operands: Sequence[int], *bodies: Body
    ) -> tuple[int, ...]:
        results = self._new(equation.outvars)
        self.steps.append(Step(equation.primitive, params, tuple(operands), results, bodies))
        return results

    def _new(self, variables: Sequence[Any]) -> tuple[int, ...]:
        return tuple([self._trace.new(variable.aval) for variable in variables])

    def _body(self, program: Any, outer: Sequence[int], arguments: tuple[int, ...] = ()) -> Body:
        """JAX passes in the `outer` values that a body reads. Here it reads them where they are."""
        inner = _Flattener(self._trace, self._platform, self._calls, self._scalars)
        results = inner.inline(program, [*outer, *arguments])
        return Body(arguments, inner.steps, tuple(results))

    def _branches(self, equation: Any, operands: list[int]) -> Sequence[int]:
        index, *outer = operands
        branches = equation.params["branches"]
        platforms = equation.params.get("branches_platforms")
        if platforms:
            return self.inline(branches[_branch_for(self._platform, platforms)], outer)
        return self._add(equation, {}, [index], *(self._body(each, outer) for each in branches))

    def _while(self, equation: Any, operands: list[int]) -> Sequence[int]:
        params = equation.params
        if params["cond_jaxpr"].out_avals[0].ndim:
            return self._by_way_of(_while_any, equation, operands)
        for_test = params["cond_nconsts"]
        n_outer = for_test + params["body_nconsts"]
        state = self._new(equation.outvars)
        test = self._body(params["cond_jaxpr"], operands[:for_test], state)
        turn = self._body(params["body_jaxpr"], operands[for_test:n_outer], state)
        return self._add(equation, {}, operands[n_outer:], test, turn)

    def _scan(self, equation: Any, operands: list[int]) -> Sequence[int]:
        """Versions of JAX count the state in different ways. But only a stack has one more axis."""
        program = equation.params["jaxpr"]
        inner = getattr(program, "jaxpr", program)

        def count_unstacked(outside: Sequence[Any], inside: Sequence[Any]) -> int:
            return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outside, inside, strict=True))

        n_state = count_unstacked(equation.outvars, inner.outvars)
        n_outer = count_unstacked(equation.invars, inner.invars) - n_state
        turn = self._body(program, operands[:n_outer], self._new(inner.invars[n_outer:]))
        params = {name: equation.params[name] for name in _SCAN_OPTIONS} | {"n_state": n_state}
        return self._add(equation, params, operands[n_outer:], turn)


def flattened(
    program: Any, platform: str = "cpu", structure: Any = None, for_vmap: bool = False
) -> Trace:
    """The steps of a closed jaxpr that its results need, on "cpu", `ROOMY` or `CRAMPED`.

    If JAX's `vmap` is still to come, a function with its own rule for that stays one step.
    """
    kinds = list(program.in_avals)
    arguments = tuple(range(len(kinds)))
    trace = Trace(Body(arguments, [], ()), kinds, {}, structure)
    calls = _CALLS if for_vmap else _CALLS | {"custom_vmap_call": "call"}
    flattener = _Flattener(trace, platform, calls, {})
    results = flattener.inline(program, arguments)
    return needed(trace._replace(main=Body(arguments, flattener.steps, tuple(results))))


def trace_steps(function: Callable[..., Any], kinds: Sequence[jax.ShapeDtypeStruct]) -> Trace:
    """The steps of a function, on flat arguments of these kinds, traced for NumPy alone."""
    with recording():
        program, shapes = jax.make_jaxpr(function, return_shape=True)(*kinds)
        return flattened(program, structure=jax.tree.structure(shapes))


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
