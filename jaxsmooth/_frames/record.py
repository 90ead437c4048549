"""All that is known of a fit to a frame. Inference, plots and storage are functions of it."""

from dataclasses import dataclass
from functools import cached_property

import jax

from jaxsmooth._frames.spec import encoding
from jaxsmooth._frames.spec.noise import noise_model
from jaxsmooth._frames.spec.spec import Spec, Tally, Training
from jaxsmooth._model.design import Rows
from jaxsmooth._solve.criteria import Criterion
from jaxsmooth._solve.equations.estimates import Estimates
from jaxsmooth._solve.equations.posterior import Posterior


@dataclass(frozen=True, eq=False, repr=False)
class FitRecord:
    spec: Spec
    estimates: Estimates
    criterion: Criterion
    tuned: bool  # False if the parameters were given
    tally: Tally  # how many rows were read and dropped
    training: Training | None  # None for a fit from batches
    notes: tuple[str, ...]  # the warnings that the fit gave

    @cached_property
    def posterior(self) -> Posterior:
        with jax.enable_x64(True):
            return Posterior.of(self.estimates)

    def kept_rows(self) -> Training:
        """The rows that were fitted. A fit from batches has none, which is an error here."""
        if self.training is None:
            raise ValueError("A fit from batches keeps no rows. Call predict on each batch.")
        return self.training

    def engine_rows(self) -> Rows:
        """The rows that were fitted, as the engine takes them."""
        values = self.kept_rows().values
        noise_rows = None
        if self.spec.noise is not None:
            _, noise_rows = noise_model(self.spec, values)
        return encoding.rows(self.spec, values)._replace(noise=noise_rows)
