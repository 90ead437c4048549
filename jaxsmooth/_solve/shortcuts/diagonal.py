"""Groups whose effects share one variance have diagonal blocks, once they are turned."""

import dataclasses

from jaxsmooth._backend.linalg import diagonal_of
from jaxsmooth._solve.equations.system import System


def with_diagonal_tier(system: System) -> System:
    """The system in which such a first tier needs no factorisation. It is only for statistics."""
    first = system.tiers[0] if system.tiers else None
    if first is None or first.unturn is None or first.turn is not None or first.rest is None:
        return system
    own, places = diagonal_of(first.own)[:, :, None], first.places[:, :1, :1]
    first = first._replace(own=own, places=places, unturn=None)
    return dataclasses.replace(system, tiers=(first, *system.tiers[1:]))
