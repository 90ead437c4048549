"""Which values of a trace depend on which. That tells what is needed, and what varies."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from itertools import compress

from jaxsmooth._backend.replay.steps import Body, Step, Trace


def _links(step: Step) -> Iterator[tuple[int, Sequence[int]]]:
    """Each value that a step sets, with those that it is made from."""
    if not step.bodies:
        for result in step.results:
            yield result, step.operands
    elif step.name == "cond":
        for i, result in enumerate(step.results):
            yield result, (*step.operands, *(branch.results[i] for branch in step.bodies))
    else:
        *test, turn = step.bodies
        ends = test[0].results if test else ()
        for i, argument in enumerate(turn.arguments):
            yield argument, (step.operands[i], *turn.results[i : i + (i < step.n_state)])
        for i, result in enumerate(step.results):
            yield result, (turn.arguments[i] if i < step.n_state else turn.results[i], *ends)


def _sources(body: Body) -> dict[int, Sequence[int]]:
    return {value: sources for step in body.all_steps() for value, sources in _links(step)}


def _reached(start: Iterable[int], links: Mapping[int, Sequence[int]]) -> set[int]:
    found = set(start)
    pending = list(found)
    while pending:
        for value in links.get(pending.pop(), ()):
            if value not in found:
                found.add(value)
                pending.append(value)
    return found


def dependents(trace: Trace, values: Iterable[int]) -> set[int]:
    """These values, and all that depend on one of them."""
    readers = defaultdict(list)
    for value, sources in _sources(trace.main).items():
        for source in sources:
            readers[source].append(value)
    return _reached(values, readers)


def _pruned_step(step: Step, wanted: set[int]) -> Step:
    """A loop or a branch, without the state and the results that are not wanted."""
    n_state = step.n_state
    takes = [argument in wanted for argument in step.bodies[0].arguments]
    gives = takes[:n_state] + [result in wanted for result in step.results[n_state:]]
    bodies = []
    for position, body in enumerate(step.bodies):
        is_test = step.name == "while" and position == 0
        results = body.results if is_test else tuple(compress(body.results, gives))
        bodies.append(Body(tuple(compress(body.arguments, takes)), _kept(body, wanted), results))
    step = step._replace(results=tuple(compress(step.results, gives)), bodies=tuple(bodies))
    if step.name == "cond":
        return step
    if step.name == "scan":
        step = step._replace(params={**step.params, "n_state": sum(takes[:n_state])})
    return step._replace(operands=tuple(compress(step.operands, takes)))


def _kept(body: Body, wanted: set[int]) -> list[Step]:
    steps = [step for step in body.steps if not wanted.isdisjoint(step.results)]
    return [_pruned_step(step, wanted) if step.bodies else step for step in steps]


def needed(trace: Trace, given: Collection[int] = ()) -> Trace:
    """The trace with only the steps that its results take, if these values are given."""
    sources = _sources(trace.main)
    for value in given:
        sources.pop(value, None)
    wanted = _reached(trace.main.results, sources).difference(given)
    return trace._replace(main=trace.main._replace(steps=_kept(trace.main, wanted)))


def shared_and_own(trace: Trace, varying: Collection[int]) -> tuple[Trace, Trace]:
    """The work that needs none of these arguments, and the rest.

    The first takes the other arguments. The second takes all, and then the first's results.
    """
    main = trace.main
    # A broadcast costs nothing where it is read, and stored it would fill memory.
    made = {i for step in main.steps if step.name != "broadcast_in_dim" for i in step.results}
    shared = made - dependents(trace, varying) - trace.constants.keys()
    own = needed(trace, given=shared)
    passed = tuple(sorted(shared & own.main.values_read()))
    own = own._replace(main=own.main._replace(arguments=main.arguments + passed))
    others = tuple(i for i in main.arguments if i not in varying)
    return needed(trace._replace(main=Body(others, main.steps, passed))), own
