"""A fitted model."""

import os
from dataclasses import dataclass

from jaxsmooth._frame_door.fit_inference import FitInference
from jaxsmooth._frame_door.fit_numbers import FitNumbers
from jaxsmooth._frame_door.fit_plots import FitPlots
from jaxsmooth._host.calls import hosted_methods
from jaxsmooth._record import FitRecord


@hosted_methods
@dataclass(frozen=True, eq=False, repr=False)
class Fit(FitNumbers, FitInference, FitPlots):
    """A fitted model, as `fit` returns it. Values are on the scale of the formula's response.

    >>> import jaxsmooth as js
    >>> fit = js.fit("y ~ x", {"x": [0, 1, 2, 3], "y": [1, 4, 4, 7]})
    >>> fit
    <Fit 'y ~ x': n=4, edf=2, sigma2=0.9>
    """

    _record: FitRecord

    def __repr__(self) -> str:
        family = self._record.spec.family
        last = f"family={family.name}" if family else f"sigma2={self.sigma2:.4g}"
        return f"<Fit {self.formula!r}: n={self.n}, edf={self.edf:.4g}, {last}>"

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit, with its rows, for `load`. An old file is replaced atomically.

        >>> import jaxsmooth as js
        >>> fit = js.fit("y ~ x", {"x": [0, 1, 2, 3], "y": [1, 4, 4, 7]})
        >>> fit.save("line.zip")
        >>> js.load("line.zip").fitted
        array([1.3, 3.1, 4.9, 6.7])
        """
        from jaxsmooth._storage.saving import write_record

        write_record(self._record, path)
