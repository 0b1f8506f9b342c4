"""A model that is a coefficient for each column of a patsy design."""

from abc import abstractmethod
from typing import Any

import pandas as pd

from aqr._model.base import FittedModel
from aqr._support.arrays import Floats


class BasisModel(FittedModel):
    @property
    @abstractmethod
    def _coefficients(self) -> Floats:
        """A coefficient for each column of the design's matrix."""

    @property
    def params(self) -> pd.Series:
        """The coefficient of each column of the design."""
        return pd.Series(self._coefficients, self._design.columns, copy=True)

    def _fitted(self) -> Floats:
        return self._design.matrix @ self._coefficients

    def _predict(self, new: Any, quiet: bool = False) -> pd.Series:
        matrix, index = self._design.transform(new, quiet)
        return pd.Series(matrix @ self._coefficients, index, name=self._design.response)

    def _effect(self, position: int, values: Any) -> Floats:
        coefficients = self._coefficients[self._design.slices[position]]
        return self._design.centred_columns(position, values) @ coefficients
