"""Doing at once, in NumPy, the steps of a trace that read only constants.

XLA folds constants too, but slowly, and not through a loop, a sort or a factorisation.
"""

from jaxsmooth._backend.replay.flow import dependents, needed
from jaxsmooth._backend.replay.operation import UnsupportedError
from jaxsmooth._backend.replay.planner import has_rule, make_plan
from jaxsmooth._backend.replay.steps import Body, Step, Trace

_SMALL = 1024  # entries
_LARGE = 4_000_000  # a larger result is kept only if some constant is as large already


def _known_steps(trace: Trace) -> tuple[list[Step], set[int]]:
    """The steps that NumPy can do now, those within loops too, and the results worth keeping.

    A broadcast is left to XLA, and so is a large array that is made of single numbers alone,
    such as an identity matrix. As constants they would only fill memory.
    """
    beyond_numpy = [
        i for step in trace.main.all_steps() if not has_rule(step) for i in step.results
    ]
    unknown = dependents(trace, [*trace.main.arguments, *beyond_numpy])
    arrays = [i for i, constant in trace.constants.items() if constant.ndim]
    from_arrays = dependents(trace, arrays)
    most = max([_LARGE, *(trace.types[i].size for i in arrays)])
    outermost = set(map(id, trace.main.steps))
    known = set(trace.constants)
    steps = []
    worth_keeping = set()
    for step in trace.main.all_steps():
        # Part of a loop's state may be known, such as X'X in a pass that also sums X'y.
        is_at_hand = id(step) in outermost if step.bodies else known.issuperset(step.operands)
        results = set(step.results) - unknown
        if is_at_hand and results:
            steps.append(step)
            known |= results
            if step.name != "broadcast_in_dim":
                small = {i for i in results if trace.types[i].size <= _SMALL}
                large = {i for i in results & from_arrays if trace.types[i].size <= most}
                worth_keeping |= small | large
    return steps, worth_keeping


def folded(trace: Trace) -> Trace:
    """The same function, with constants in place of the steps that read only constants."""
    steps, worth_keeping = _known_steps(trace)
    rest = needed(trace, given=worth_keeping)
    wanted = tuple(sorted(worth_keeping & rest.main.values_read()))
    try:
        plan = make_plan(needed(trace._replace(main=Body((), steps, wanted))), ())
    except UnsupportedError:
        return trace
    values = plan.at_points(plan.prepared([]), {})
    return rest._replace(constants=trace.constants | dict(zip(wanted, values, strict=True)))
