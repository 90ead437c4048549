"""What the search asks of the function that it minimises, and the rules that it goes by."""

import dataclasses
from enum import Enum, auto
from typing import Annotated, NamedTuple, Protocol

from jaxsmooth._backend.types import Array, Scalar


class Request(NamedTuple):
    """Points at which each member's function is to be evaluated."""

    points: Annotated[Array, "members points params"]
    wanted: Annotated[Array, "members points"] | None = None  # None stands for all


class Answer(NamedTuple):
    """A value that is not finite is +inf. The entries that were not wanted mean nothing."""

    values: Annotated[Array, "members points"]
    gradients: Annotated[Array, "members points params"]  # zeros, unless they were asked for


class Surface(Protocol):
    """A batch of functions on the scale of a deviance, that is of minus twice a log likelihood.

    `members` says which of them each row of the other arguments belongs to.
    """

    @property
    def n(self) -> Scalar:
        """The number of terms that a value sums, with which its rounding error grows."""

    def evaluate(self, members: Array, request: Request, with_gradients: bool) -> Answer: ...

    def rounding(self, members: Array, u: Array, value: Array) -> Annotated[Array, "members"]:
        """The rounding error of each term, near a point u that has about this value."""


class Members(NamedTuple):
    """Some of a surface's functions."""

    which: Annotated[Array, "members"]
    scale: Annotated[Array, "members"] | None  # a factor for each, if their units are unknown

    def evaluate(self, surface: Surface, request: Request, with_gradients: bool) -> Answer:
        values, gradients = surface.evaluate(self.which, request, with_gradients)
        if self.scale is None:
            return Answer(values, gradients)
        return Answer(values * self.scale[:, None], gradients * self.scale[:, None, None])


class Reach(Enum):
    """How far the search looks for a minimum that is lower than the first one."""

    LOCAL = auto()  # not at all
    LINES = auto()  # along each axis
    THOROUGH = auto()  # and, if those lines leave doubt, on a grid or from many starts


class Hessian(Enum):
    """How a descent gets its second derivatives."""

    AT_ONCE = auto()  # by differences, in the same call as the point itself
    AS_NEEDED = auto()  # by differences, once the point has shown which coordinates can move
    BFGS = auto()  # from the gradients along the way


@dataclasses.dataclass(frozen=True)
class Rules:
    """How much effort the search spends. The caller sets this by what one point costs."""

    reach: Reach
    hessian: Hessian
    few_marks: bool  # whether scans and lines are coarse
    few_runners: bool  # whether a multistart is small
    levels_off: bool  # whether the function is level beyond the top of a smooth, as GCV is
