"""Every public docstring has an example, which runs by itself and with JAX's defaults."""

import doctest
import functools
import inspect

import jax
import matplotlib
import pytest
import surface
from matplotlib import pyplot

import jaxsmooth as js

# What the engine calls on a criterion. The class's own example covers them.
HOOKS = {"score", "deviance", "valid", "rows_needed"}


def can_have_a_docstring(member):
    kinds = (inspect.isfunction, inspect.isclass, inspect.ismodule)
    return any(kind(member) for kind in kinds) or isinstance(
        member, property | functools.cached_property
    )


def is_bare_hook(name, member):
    owner, _, method = name.partition(".")
    return owner in ("GCV", "UBRE", "REML", "ML") and method in HOOKS and not member.__doc__


DOCSTRINGS = {
    name: member.__doc__ or ""
    for name, member in ({"jaxsmooth": js} | surface.public_objects()).items()
    if can_have_a_docstring(member) and not is_bare_hook(name, member)
}


@pytest.mark.parametrize("name", DOCSTRINGS)
def test_the_example_holds(name, tmp_path, monkeypatch):
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    test = doctest.DocTestParser().get_doctest(DOCSTRINGS[name], {}, name, None, None)
    assert any(example.want for example in test.examples), "no example shows a result"
    report = []
    jax.config.update("jax_enable_x64", False)
    try:
        failures = doctest.DocTestRunner(verbose=False).run(test, out=report.append).failed
    finally:
        jax.config.update("jax_enable_x64", True)
        pyplot.close("all")
    assert not failures, "".join(report)
