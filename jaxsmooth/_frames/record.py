"""All that is known of a fit to a frame. Inference, plots and storage are functions of it."""

from dataclasses import dataclass
from functools import cached_property, partial

from jaxsmooth._fit.bare import BareFit
from jaxsmooth._frames.spec import encoding
from jaxsmooth._frames.spec.noise import noise_model
from jaxsmooth._frames.spec.spec import Spec, Tally, Training
from jaxsmooth._model.design import Rows
from jaxsmooth._solve.criteria import Criterion
from jaxsmooth._solve.equations.estimates import Estimates
from jaxsmooth._solve.equations.posterior import Posterior


def _engine_rows(spec: Spec, training: Training | None) -> Rows | None:
    if training is None:
        return None
    noise_rows = None
    if spec.noise is not None:
        _, noise_rows = noise_model(spec, training.values)
    return encoding.rows(spec, training.values)._replace(noise=noise_rows)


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
    def bare(self) -> BareFit:
        read_rows = partial(_engine_rows, self.spec, self.training)
        outline = encoding.outline(self.spec)
        return BareFit(self.estimates, self.criterion, self.tuned, outline, read_rows)

    @property
    def posterior(self) -> Posterior:
        return self.bare.posterior

    def kept_rows(self) -> Training:
        """The rows that were fitted. A fit from batches has none, which is an error here."""
        if self.training is None:
            raise ValueError("A fit from batches keeps no rows. Call predict on each batch.")
        return self.training

    def engine_rows(self) -> Rows:
        """The rows that were fitted, as the engine takes them."""
        rows = _engine_rows(self.spec, self.kept_rows())
        assert rows is not None
        return rows
