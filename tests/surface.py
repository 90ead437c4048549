"""Everything that a program can reach without a leading underscore."""

import dataclasses
import functools
import inspect

import numpy as np

import jaxsmooth as js


@functools.cache
def result_classes():
    """The classes of results, which are returned but not exported, under their released names."""
    i = np.arange(12)
    data = {"x": i, "y": np.sin(i), "g": i % 3}
    fit = js.fit("y ~ x + (1 | g)", data, criterion="reml", params=js.Params(log_sigma=[0.0]))
    fits = js.fit_many("~ x", data, ["y"])
    results = {
        "Coefficient": fit.summary().coefficients["x"],
        "Coefficients": fit.coefficients(),
        "Comparison": js.compare(fit, fit),
        "Curves": fit.curves(),
        "FittedNoise": fit.noise,
        "ManyCoefficients": fits.coefficients(),
        "ManyPredictions": fits.predict(data),
        "ManyTests": fits.tests(),
        "Prediction": fit.predict(data),
        "RandomEffects": fit.random_effects["g"],
        "Summary": fit.summary(),
        "TermTests": fit.tests(),
        "Tests": js.tune(js.Model([js.linear(i)]), data["y"], js.REML()).tests(),
        "VarianceIntervals": js.fit("y ~ x", data).variance_intervals(),
    }
    return {name: type(result) for name, result in results.items()}


def members(cls):
    """A class's own fields, properties, methods and constants. A plain field maps to None."""
    fields = dataclasses.fields(cls) if dataclasses.is_dataclass(cls) else ()
    by_name = dict.fromkeys(field.name for field in fields)
    for base in reversed(cls.__mro__):
        if base.__module__.startswith("jaxsmooth"):
            by_name |= vars(base) | getattr(base, "__members__", {})
    public = {name: member for name, member in by_name.items() if not name.startswith("_")}
    return {name: getattr(member, "__func__", member) for name, member in public.items()}


def public_objects():
    """By dotted name: the exports, the classes of results, and the members of both."""
    objects = {name: getattr(js, name) for name in js.__all__}
    objects |= {f"simulate.{name}": getattr(js.simulate, name) for name in js.simulate.__all__}
    objects |= result_classes()
    for name, owner in list(objects.items()):
        if inspect.isclass(owner):
            objects |= {f"{name}.{key}": member for key, member in members(owner).items()}
    return objects
