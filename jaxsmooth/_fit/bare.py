"""A finished fit without any frame. Its tests need only this, so they can be traced."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import jax

from jaxsmooth._backend.types import Flag
from jaxsmooth._model.design import Rows
from jaxsmooth._model.outline import Outline
from jaxsmooth._solve.criteria import Criterion
from jaxsmooth._solve.equations.estimates import Estimates
from jaxsmooth._solve.equations.posterior import Posterior


@dataclass(frozen=True, eq=False)
class BareFit:
    estimates: Estimates
    criterion: Criterion
    tuned: Flag  # False if the parameters were given
    outline: Outline
    read_rows: Callable[[], Rows | None]  # only for a design that `rereads_rows`

    @cached_property
    def posterior(self) -> Posterior:
        with jax.enable_x64(True):
            return Posterior.of(self.estimates)
