"""What the results of the selecting methods share."""

from abc import abstractmethod
from collections.abc import Hashable
from typing import Any

import pandas as pd

from aqr._model.base import FittedModel
from aqr._report.shown import Shown
from aqr._report.summary import Summary, Table
from aqr._support.checks import explains_options

_INFERENCE = ("bse", "pvalues", "conf_int", "cov_params", "wald_tests")


class SelectionResult(Shown):
    """A search, and the model that it chose. The model's own members are offered here too."""

    @property
    @abstractmethod
    def fit(self) -> Any:
        """The selected model, fitted."""

    @property
    def _predictor(self) -> FittedModel:
        """The model that gives predictions and effects."""
        return self.fit

    @abstractmethod
    def plot_path(self, *, ax: Any = None) -> Any:
        """Draw the search."""

    @abstractmethod
    def _comparison(self, summary: Summary) -> list[Table]:
        """Return the few columns of `summary` that stand beside those of other quantiles."""

    @property
    def selected(self) -> list[Hashable]:
        """The model's terms, as the data spell them: the kept ones, then the chosen ones."""
        return [recipe.name for recipe in self.fit._design.recipes]

    @property
    def tau(self) -> float:
        """The quantile level."""
        return self.fit.tau

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self.fit.nobs

    @property
    def formula(self) -> str:
        """The selected model as a plain patsy formula."""
        return self.fit.formula

    @property
    def params(self) -> pd.Series:
        """The selected model's coefficients."""
        return self.fit.params

    @property
    def loss(self) -> float:
        """The selected model's check loss, summed over the rows with their weights."""
        return self.fit.loss

    @property
    def prsquared(self) -> float:
        """The selected model's pseudo R²."""
        return self.fit.prsquared

    @property
    def fittedvalues(self) -> pd.Series:
        """The fitted quantile of each row used."""
        return self._predictor.fittedvalues

    @property
    def resid(self) -> pd.Series:
        """The response less the fitted quantile."""
        return self._predictor.resid

    def __getattr__(self, name: str) -> Any:
        if name in _INFERENCE and hasattr(type(self.fit), name):
            raise AttributeError(f"Use result.fit.{name}, and note that it ignores the selection.")
        return object.__getattribute__(self, name)  # raises the usual error

    @explains_options
    def predict(
        self, new: Any = None, *, interval: bool = False, se: str = "nid", alpha: float = 0.05
    ) -> pd.Series | pd.DataFrame:
        return self._predictor.predict(new, interval=interval, se=se, alpha=alpha)

    @explains_options
    def effects(
        self, term: Hashable, at: Any = None, *, se: str = "nid", alpha: float = 0.05
    ) -> pd.DataFrame:
        return self._predictor.effects(term, at, se=se, alpha=alpha)

    @explains_options
    def plot_effects(
        self,
        terms: Any = None,
        *,
        bands: bool = True,
        partial_residuals: bool = False,
        se: str = "nid",
        alpha: float = 0.05,
        axes: Any = None,
    ) -> Any:
        return self._predictor.plot_effects(
            terms, bands=bands, partial_residuals=partial_residuals, se=se, alpha=alpha, axes=axes
        )

    predict.__doc__ = FittedModel.predict.__doc__
    effects.__doc__ = FittedModel.effects.__doc__
    plot_effects.__doc__ = FittedModel.plot_effects.__doc__
