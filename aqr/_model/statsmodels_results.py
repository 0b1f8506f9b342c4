"""QuantReg's results, taught the model's formula. Importing this imports statsmodels."""

from typing import Any

import pandas as pd
from statsmodels.regression.quantile_regression import QuantRegResults

from aqr._formula import Design
from aqr._support.arrays import Floats


class DesignResults(QuantRegResults):
    """Results that take a table of variables, as those of a statsmodels formula do."""

    def __init__(
        self, model: Any, params: Floats, covariance: Floats, design: Design, prsquared: float
    ) -> None:
        super().__init__(model, params, covariance)
        self._design, self._prsquared = design, prsquared

    @property
    def prsquared(self) -> float:
        # statsmodels would compare with a constant on rows that are multiplied by the weights.
        return self._prsquared

    def predict(self, exog: Any = None, transform: bool = True) -> Any:
        design = self._design
        if exog is None:
            return design.matrix @ self.params
        if isinstance(exog, pd.Series) and exog.name in design.training:
            exog = exog.to_frame()
        names = list(exog) if isinstance(exog, dict) else list(getattr(exog, "columns", []))
        if not (transform and names) or names == design.columns:
            return super().predict(exog, transform)
        matrix, index = design.transform(exog)
        return pd.Series(matrix @ self.params, index)
