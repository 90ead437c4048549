"""A cheaper system for groups whose effects share one variance.

The rotation that `find_turns` gives such a group makes its Z'Z diagonal, and L is a multiple of the
identity. Its pivot then needs no factorisation.
"""

import dataclasses

from jaxsmooth._backend.linalg import diagonal_of
from jaxsmooth._solve.equations.system import System


def with_diagonalized_block(system: System) -> System:
    """The system with such a finest block held as its diagonal. It is only for statistics."""
    if not system.diagonal_blocks:
        return system
    finest, *coarser = system.diagonal_blocks
    if finest.unturn is None or finest.turn is not None or finest.rest is None:
        return system
    finest = finest._replace(
        gram=diagonal_of(finest.gram)[:, :, None], places=finest.places[:, :1, :1], unturn=None
    )
    return dataclasses.replace(system, diagonal_blocks=(finest, *coarser))
