"""The model at one point of a penalised path."""

from dataclasses import dataclass

import numpy as np

from aqr._engine.loss import robust_scale
from aqr._engine.simplex.solver import fit_quantile
from aqr._formula import Design
from aqr._model.linear_in_basis import BasisModel
from aqr._storage import stored
from aqr._support.arrays import Floats

_ROUNDING = 1e-9  # relative to the spread of y


@stored("penalised fit")
@dataclass(eq=False, repr=False)
class PenalisedFit(BasisModel):
    """A penalised quantile regression, on the terms that it uses. It has no standard errors."""

    _design: Design
    tau: float
    _fitted_values: Floats
    _estimate: Floats | None = None

    @property
    def _coefficients(self) -> Floats:
        if self._estimate is None:
            # The path has standardised columns and no reference levels. The design spans its fit,
            # so an exact fit to that gives the coefficients in the design's own units and coding.
            columns = self._design.matrix[:, 1:]
            estimate = fit_quantile(columns, self._fitted_values, 0.5).coefficients()
            estimate[1:][np.abs(estimate[1:]) * np.ptp(columns, axis=0) < self._negligible] = 0.0
            self._estimate = estimate
        return self._estimate

    @property
    def _negligible(self) -> float:
        y = self._design.y
        return _ROUNDING * robust_scale(y - np.median(y))

    def _before_storing(self) -> None:
        self._estimate = self._coefficients

    def _fitted(self) -> Floats:
        return self._fitted_values

    def _residuals(self) -> Floats:
        residuals = super()._residuals()
        return np.where(np.abs(residuals) < self._negligible, 0.0, residuals)

    def __repr__(self) -> str:
        return f"<Penalised fit at tau = {self.tau:g}: {self.formula}>"
