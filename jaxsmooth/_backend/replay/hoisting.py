"""Moving the steps that are the same at every turn of a loop to before it."""

from jaxsmooth._backend.replay.steps import VIEWS, Body, Step, Trace

# XLA folds these into the kernel that reads them. Done ahead, each would need a kernel of its own.
_FUSED = {*VIEWS, "iota", "pad"}
_FUSED |= {"abs", "add", "convert_element_type", "integer_pow", "max", "min", "mul", "neg", "sub"}
_FUSED |= {"and", "eq", "ge", "gt", "is_finite", "le", "lt", "ne", "not", "or", "select_n"}


def _split(body: Body, changing: set[int], ahead: list[Step], for_xla: bool) -> Body:
    """The body, less the steps that read nothing `changing`. Those are appended to `ahead`.

    For XLA, a step that it fuses also stays where it is. For NumPy, steps leave branches too. They
    may then be done in vain, but only once.
    """
    changing.update(body.arguments)
    kept = []
    for step in body.steps:
        if not step.bodies and changing.isdisjoint(step.operands):
            ahead.append(step)
            if for_xla and step.name in _FUSED:
                kept.append(step)
            continue
        if step.name == "cond" and not for_xla:
            branches = (_split(branch, changing, ahead, for_xla) for branch in step.bodies)
            step = step._replace(bodies=tuple(branches))
        kept.append(step)
        changing.update(step.results)
    return body._replace(steps=kept)


def _hoisted(body: Body, for_xla: bool) -> Body:
    steps: list[Step] = []
    for step in body.steps:
        bodies = tuple(_hoisted(inner, for_xla) for inner in step.bodies)
        if step.name in ("scan", "while"):
            bodies = tuple(_split(inner, set(), steps, for_xla) for inner in bodies)
        steps.append(step._replace(bodies=bodies))
    return body._replace(steps=steps)


def hoisted(trace: Trace, for_xla: bool = False) -> Trace:
    return trace._replace(main=_hoisted(trace.main, for_xla))
