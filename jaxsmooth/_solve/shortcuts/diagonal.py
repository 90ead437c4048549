"""Groups whose effects share one variance have diagonal blocks, once they are turned."""

import dataclasses

from jaxsmooth._backend.linalg import diagonal_of
from jaxsmooth._solve.equations.system import System


def with_diagonalized_block(system: System) -> System:
    """The system in which such a first tier needs no factorisation. It is only for statistics."""
    first = system.diagonal_blocks[0] if system.diagonal_blocks else None
    if first is None or first.unturn is None or first.turn is not None or first.rest is None:
        return system
    own, places = diagonal_of(first.gram)[:, :, None], first.places[:, :1, :1]
    first = first._replace(gram=own, places=places, unturn=None)
    return dataclasses.replace(system, diagonal_blocks=(first, *system.diagonal_blocks[1:]))
