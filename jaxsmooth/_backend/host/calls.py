"""What every public call runs under."""

import functools
import inspect
from collections.abc import Callable
from typing import ParamSpec, TypeVar

from jaxsmooth._backend.host.forks import fork_safe
from jaxsmooth._backend.host.settings import usual_settings

_P = ParamSpec("_P")
_R = TypeVar("_R")


def hosted(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """`function`, safe from the host's forks and strict settings."""

    @functools.wraps(function)
    def call(*arguments: _P.args, **keywords: _P.kwargs) -> _R:
        with fork_safe(), usual_settings():
            return function(*arguments, **keywords)

    return call


def hosted_methods(cls: type[_R]) -> type[_R]:
    """Make each public method and cached property `hosted`, inherited ones too."""
    for name, member in inspect.getmembers(cls):
        if isinstance(member, functools.cached_property):  # from outside, as it may take a lock
            setattr(cls, name, property(hosted(member.__get__)))
            getattr(cls, name).__doc__ = member.__doc__
        elif inspect.isfunction(member) and not name.startswith("_"):
            setattr(cls, name, hosted(member))
    return cls
