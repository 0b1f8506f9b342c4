"""The average as a fitted model at one tau: its predictions and its effects."""

from collections.abc import Hashable
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd

from aqr._errors import AqrError, warn
from aqr._formula import Design
from aqr._methods.aqfs.selectors.average.inputs import Inputs
from aqr._methods.aqfs.selectors.average.posterior.effects import Curves
from aqr._methods.aqfs.selectors.average.posterior.quantiles import ErrorLaw, Predictor
from aqr._methods.aqfs.selectors.average.posterior.shapes import REACH
from aqr._model.base import FittedModel
from aqr._storage import stored
from aqr._support.arrays import Floats
from aqr._support.checks import check_fraction
from aqr._support.words import counted, listing
from aqr._table.input_table import InputTable

_KNOTS = 60


@stored("averaged effect")
@dataclass(frozen=True, eq=False, repr=False)
class DrawnEffect:
    """Draws of what a term adds to the centre and to the log spread, a column for each.

    Their rows go with `knots`, with a factor's levels, or with a block's columns.
    """

    knots: Floats | None
    centre: Floats
    spread: Floats

    @classmethod
    def of(cls, design: Design, position: int, centre: Curves, spread: Curves) -> "DrawnEffect":
        variable, knots = design.variable(position), None
        if variable is None:
            columns = design.centred_columns(position, design.matrix[:, design.slices[position]])
            draws = [
                np.linalg.lstsq(columns, part.columns, rcond=None)[0] @ part.coefficients
                for part in (centre, spread)
            ]
        else:
            is_factor = isinstance(variable, pd.Categorical)
            distinct, rows = np.unique(variable.codes if is_factor else variable, return_index=True)
            if not is_factor:
                by_rank = np.linspace(0, len(distinct) - 1, _KNOTS).astype(np.intp)
                by_value = distinct.searchsorted(np.linspace(distinct[0], distinct[-1], _KNOTS))
                kept = np.union1d(by_rank, np.minimum(by_value, len(distinct) - 1))
                knots, rows = distinct[kept], rows[kept]
            draws = [centre.at(rows), spread.at(rows)]
        count = max(part.shape[1] for part in draws)
        return cls(knots, *(part[:, np.arange(count) % part.shape[1]] for part in draws))

    def at(self, design: Design, position: int, values: Any) -> list[Floats]:
        if isinstance(values, pd.Categorical):
            return [self.centre[values.codes], self.spread[values.codes]]
        if self.knots is None:
            columns = design.centred_columns(position, values)
            return [columns @ self.centre, columns @ self.spread]
        places = np.interp(values, self.knots, np.arange(len(self.knots)))
        below = np.minimum(np.nan_to_num(places).astype(np.intp), max(len(self.knots) - 2, 0))
        above, share = np.minimum(below + 1, len(self.knots) - 1), (places - below)[:, None]
        return [
            (1 - share) * part[below] + share * part[above] for part in (self.centre, self.spread)
        ]


@stored("averaged model")
@dataclass(eq=False, repr=False)
class AveragedModel(FittedModel):
    """`_design` has the kept terms and the leads, which name the effects. It predicts from all."""

    _design: Design
    tau: float
    _inputs: Inputs
    _predictor: Predictor
    _law: ErrorLaw
    _centres: Floats  # of the training rows
    _spreads: Floats
    _effects: list[DrawnEffect]

    _calibrates_itself = True

    @property
    def _terms_used(self) -> list[Hashable]:
        return self._inputs.names

    def _fitted(self) -> Floats:
        return self._law.quantile(self._centres, self._spreads, self.tau)

    def _predict(self, new: Any, quiet: bool = False) -> pd.Series:
        centres, spreads, index = self._evaluate(new, quiet)
        quantiles = self._law.quantile(centres, spreads, self.tau)
        return pd.Series(quantiles, index, name=self._design.response)

    def _prediction_limits(self, new: Any, alpha: float) -> tuple[Floats, Floats]:
        self._warn_of_few_rows(alpha)
        at = (self._centres, self._spreads) if new is None else self._evaluate(new, True)[:2]
        return self._law.quantile(*at, alpha / 2), self._law.quantile(*at, 1 - alpha / 2)

    def _evaluate(self, new: Any, quiet: bool) -> tuple[Floats, Floats, pd.Index]:
        new = new.to_frame().T if isinstance(new, pd.Series) else new
        table = InputTable(new, "new")
        values, has_gaps = self._inputs.values(table, new)
        centres, spreads = self._predictor.at(values)
        is_unknown = self._check_leads(new, len(values), quiet)
        centres[is_unknown] = np.nan
        if (n_filled := int(np.sum(has_gaps & ~is_unknown))) and not (quiet or self._design.fill):
            warn(
                f"Gaps in {counted(n_filled, 'row')} of the new data were filled with the training "
                "medians. None is in a finding's lead or a kept term."
            )
        return centres, spreads, table.index

    def _check_leads(self, new: Any, n_rows: int, quiet: bool) -> Any:
        """Return the rows with a gap in a named term. Refuse new levels, and warn of far values."""
        design, is_unknown, far = self._design, np.zeros(n_rows, bool), []
        if not quiet and (factors := [k for k, t in enumerate(design.terms) if t.kind == "factor"]):
            design.select(factors).variables(new)
        for k, values in enumerate(design.variables(new, quiet=True)[0] if design.terms else []):
            gaps = np.asarray(pd.isna(values))
            is_unknown |= gaps if gaps.ndim == 1 else gaps.any(axis=1)
            if (knots := self._effects[k].knots) is not None:
                reach = (0.5 + REACH) * (knots[-1] - knots[0])
                if (np.abs(values - (knots[0] + knots[-1]) / 2) > reach).any():
                    far.append(design.terms[k].name)
        if far and not quiet:
            warn(
                f"The new data go far beyond the training range of {listing(far)}. There the "
                "average holds each effect level."
            )
        return is_unknown

    def _effect_draws(self, position: int, values: Any) -> Floats:
        """Return the quantile as a term varies and the rest stay typical, less its mean."""
        design, effect = self._design, self._effects[position]
        observed = design.variable(position)
        if observed is None:
            observed = design.matrix[:, design.slices[position]]
        typical = self._centres.mean(), np.exp(np.log(self._spreads).mean())

        def quantiles(at: Any) -> Floats:
            centre, spread = effect.at(design, position, at)
            return self._law.quantile(typical[0] + centre, typical[1] * np.exp(spread), self.tau)

        return quantiles(values) - quantiles(observed[:: 1 + self.nobs // 2000]).mean(axis=0)

    def _effect(self, position: int, values: Any) -> Floats:
        return self._effect_draws(position, values).mean(axis=1)

    def _inference(self, se: str, alpha: float) -> Any:
        return _Bands(self, check_fraction("alpha", alpha, 0.05))

    def __repr__(self) -> str:
        return f"<Average over models, at tau = {self.tau:g}>"


class _Bands:
    """Takes the place of `Inference`, from the spread of the draws."""

    def __init__(self, model: AveragedModel, alpha: float) -> None:
        self._model, self._alpha = model, alpha

    def caption(self) -> str:
        return (
            f"Averaged over models, with pointwise {100 * (1 - self._alpha):g}% bands that include "
            "the uncertainty of the selection. A lead's effect includes that of any stand-ins."
        )

    def with_effect_bands(self, frame: pd.DataFrame, position: int, values: Any) -> pd.DataFrame:
        errors = self._model._effect_draws(position, values).std(axis=1)
        margin = NormalDist().inv_cdf(1 - self._alpha / 2) * errors
        return frame.assign(
            se=errors, lower=frame["effect"] - margin, upper=frame["effect"] + margin
        )

    def predictions(self, new: Any) -> pd.DataFrame:
        raise AqrError(
            "The average has no confidence interval for a predicted quantile. For the range of a "
            'new response, use interval="prediction". For the model on the leads alone, use '
            "result.fit.predict(new, interval=True)."
        )
