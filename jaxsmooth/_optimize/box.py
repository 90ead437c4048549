"""The region that is searched, and what the search knows about each of its coordinates.

The coordinates u are free of units. A scale parameter, such as a standard deviation, is about
`exp(u)` far from zero and vanishes at zero, where the function is even.
"""

import functools
from collections.abc import Sequence
from enum import IntEnum, auto
from typing import Annotated, NamedTuple

import numpy as np

from jaxsmooth._backend.arrays import namespace
from jaxsmooth._backend.types import Array, Flag

NEAR_ZERO = 1e-3  # the lower bound of a coordinate in which the function is even
_FIRST_MARK = 0.05  # scans begin here, since at zero the gradient vanishes, minimum or not
NEAR = 0.6  # a start this close to a minimum leads back to it
_UNSCANNED_TOP = 10.0  # a coordinate that no scan covers is taken to be flat from here on


class Role(IntEnum):
    """What a coordinate stands for, which decides where the search looks for other minima."""

    SMOOTHING = auto()  # the wiggliness of a smooth; at zero it has no bends
    VARIANCE = auto()  # the standard deviation of a random effect
    COVARIANCE = auto()  # an entry below the diagonal of a Cholesky factor
    RANGE = auto()  # a correlation length, or a rate of decay
    UNKNOWN = auto()  # a user's parameter, whose scale is not known
    REGULAR = auto()  # one that has a single minimum, which a descent finds from anywhere


@functools.lru_cache(maxsize=256)
def _among(roles: tuple[Role, ...], chosen: tuple[Role, ...]) -> np.ndarray:
    flags = np.array([role in chosen for role in roles], bool)
    flags.setflags(write=False)  # every caller gets this same array
    return flags


class Box(NamedTuple):
    """The points with `|u| <= upper`. Scans run from zero to `top`, beyond which little changes.

    The members share its first four arrays, or else each of those has a row for every member.
    """

    lower: Annotated[Array, "... params"]  # of a Newton step
    upper: Annotated[Array, "... params"]
    top: Annotated[Array, "... params"]
    signed: Annotated[Array, "... params"]  # whether u and -u are different fits
    # Whether the function has false minima where smooths go beyond their top. GCV with alpha near
    # 1 has them, close to interpolation, and no scan should seek them out.
    wary: Flag
    roles: tuple[Role, ...]
    powers: Annotated[np.ndarray, "params"]  # positive where the function is even; see newton.py
    rows: tuple[int, ...]  # for each covariance, the coordinate of the variance in its row

    @classmethod
    def of(
        cls,
        upper: Array,
        top: Array,
        roles: tuple[Role, ...],
        powers: Sequence[float],
        rows: tuple[int, ...] = (),
        signed: Flag = False,
        wary: Flag = False,
    ) -> "Box":
        xp = namespace(upper)
        lower = xp.where(np.array(powers) > 0, xp.minimum(upper, NEAR_ZERO), -upper)
        signed = xp.broadcast_to(signed, upper.shape)
        return cls(lower, upper, top, signed, xp.asarray(wary), roles, np.array(powers), rows)

    def of_members(self, which: Array) -> "Box":
        if self.upper.ndim == 1:
            return self
        arrays = {name: getattr(self, name).T.take(which, 1).T for name in self._fields[:4]}
        return self._replace(**arrays)  # with the members side by side, as `update` has them

    def has(self, *roles: Role) -> Annotated[np.ndarray, "params"]:
        """Which coordinates have one of these roles."""
        return _among(self.roles, roles)

    def top_around(
        self, u: Annotated[Array, "members params"]
    ) -> Annotated[Array, "members params"]:
        """The top, raised by as much as a variance at u is above its own top.

        A large variance hides the smaller ones that share its rows, and it can hide a smooth.
        """
        xp = namespace(u)
        variances = self.has(Role.VARIANCE)
        excess = xp.maximum((xp.abs(u) - self.top) * variances, 0.0).max(1, keepdims=True)
        hidden = variances | (self.has(Role.SMOOTHING) & ~self.wary)
        return xp.minimum(self.top + excess * hidden, self.upper)

    def folded(self, points: Annotated[Array, "members points params"]) -> Array:
        """The points, without the signs that mean nothing."""
        return namespace(points).where(self.signed[..., None, :], points, abs(points))

    def distance(
        self,
        points: Annotated[Array, "members points params"],
        u: Annotated[Array, "members params"],
    ) -> Annotated[Array, "members points"]:
        """The most that each point differs from u, in a coordinate that is not flat there."""
        xp = namespace(u)
        unscanned = self.has(Role.COVARIANCE, Role.UNKNOWN, Role.REGULAR)
        flat_from = (self.top + _UNSCANNED_TOP * unscanned)[..., None, :]
        there = xp.minimum(self.folded(points), flat_from)
        here = xp.minimum(self.folded(u[:, None]), flat_from)
        return abs(there - here).max(2)


def marks_up_to(top: Array, shares: Array) -> Array:
    """The values of a coordinate at these shares of the range that scans cover."""
    low = namespace(top).minimum(top, _FIRST_MARK)
    return low + (top - low) * shares


def moved_in_turn(
    u: Annotated[Array, "members params"],
    axes: Annotated[np.ndarray, "axes"],
    marks: Annotated[Array, "members axes marks"],
) -> Annotated[Array, "members axes*marks params"]:
    """The points at which one of these coordinates is at one of its marks, and the rest at u."""
    members, count = u.shape
    moved = np.eye(count, dtype=bool)[axes, None]
    points = namespace(u).where(moved, marks[..., None], u[:, None, None])
    return points.reshape(members, len(axes) * marks.shape[2], count)


def is_movable(box: Box, u: Array, gradient: Array, lower: Array) -> Array:
    """Which coordinates the gradient does not press against a bound."""
    room = namespace(u).where(gradient > 0, u - lower, box.upper - u)
    return room > 1e-8
