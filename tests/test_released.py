"""The first promise: every released name and argument keeps working, and none slips out unseen."""

import ast
import inspect
import re
from inspect import Parameter
from pathlib import Path

import pytest
import surface

LINES = (Path(__file__).parent / "released.txt").read_text().splitlines()
RELEASED = dict(
    re.fullmatch(r"([\w.]+)(.*)", line).groups() for line in LINES if not line.startswith("#")
)


def parameters(text):
    """The parameters of a signature such as `(x, *, k=None)`."""
    scope = {}
    exec(f"def function{text}: pass", scope)
    return list(inspect.signature(scope["function"]).parameters.values())


def breaks(released, function):
    """The ways in which a call written against the released signature could now go wrong."""
    old = parameters(released)
    new = inspect.signature(function).parameters
    for position, was in enumerate(old):
        now = new.get(was.name)
        if now is None:
            yield f"{was.name} is gone"
        elif now.kind != was.kind:
            yield f"{was.name} is now {now.kind.description}"
        elif was.kind != Parameter.KEYWORD_ONLY and list(new).index(was.name) != position:
            yield f"{was.name} has moved"
        elif was.default is not Parameter.empty:
            same = was.default is ... or was.default == now.default
            if now.default is Parameter.empty or not same:
                yield f"the default of {was.name} has changed"
    for name in new.keys() - {was.name for was in old}:
        if new[name].default is Parameter.empty:
            yield f"{name} is new and has no default"


def test_every_released_name_and_argument_is_still_there():
    objects = surface.public_objects()
    faults = []
    for name, promise in RELEASED.items():
        if name not in objects:
            faults.append(f"{name} is gone")
        elif promise.startswith("("):
            faults += [f"{name}: {fault}" for fault in breaks(promise, objects[name])]
        elif promise and objects[name] != ast.literal_eval(promise.removeprefix(" = ")):
            faults.append(f"{name} has another value")
        elif not promise and inspect.isfunction(objects[name]):
            faults.append(f"{name} has become a method")
    assert not faults


def test_whatever_is_public_is_listed_as_released():
    objects = surface.public_objects()
    assert not objects.keys() - RELEASED.keys()
    for name, promise in RELEASED.items():
        if promise.startswith("("):
            listed = {parameter.name for parameter in parameters(promise)}
            assert not inspect.signature(objects[name]).parameters.keys() - listed, name


@pytest.mark.parametrize(
    ("function", "fault"),
    [
        (lambda x, k=3: 0, "seed is gone"),
        (lambda x, *, k=3, seed=0: 0, "k is now keyword-only"),
        (lambda x, new=0, k=3, *, seed=0: 0, "k has moved"),
        (lambda x, k=4, *, seed=0: 0, "the default of k has changed"),
        (lambda x, k, *, seed=0: 0, "the default of k has changed"),
        (lambda x, k=3, *, seed=0, new: 0, "new is new and has no default"),
        (lambda x, k=3, more=1, *, new=0, seed=0: 0, None),
    ],
)
def test_a_break_is_noticed(function, fault):
    assert list(breaks("(x, k=3, *, seed=0)", function)) == ([fault] if fault else [])
