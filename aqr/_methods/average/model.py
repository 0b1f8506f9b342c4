"""The average as a fitted model at one tau: its findings, its effects and its predictions."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from aqr._engine.inference.lack_of_fit import FitScores
from aqr._errors import AqrError
from aqr._formula.language.expansion import Recipe
from aqr._methods.average.base import Finding, ModelAverage, warn_of_far_values
from aqr._methods.average.posterior import Posterior
from aqr._methods.average.search.groups import LEVEL, LIKELY, Group
from aqr._methods.average.variables import Standardiser, Variables
from aqr._model import directions
from aqr._model.prediction.points import term_values
from aqr._storage import stored
from aqr._support.arrays import Floats, Ints
from aqr._support.blas import one_blas_thread
from aqr._table.names import suggest

_Z_95 = 1.959963984540054
_STRETCH = 1.5  # a change of spread, through the response's scale, that is worth naming
_NOTICEABLE = 0.2  # a change in a prediction, over the interquartile range of the errors


@stored("average at one tau")
@dataclass(eq=False, repr=False)
class AveragedModel(ModelAverage):
    _posterior: Posterior
    _standardiser: Standardiser
    _candidates: Ints  # that each variable is, or -1 for a kept one

    # Findings

    def _groups_at(self, probability: float) -> list[tuple[Group, float]]:
        """Return the groups that act at this tau with at least that probability, and with which."""
        posterior = self._posterior
        possible = [group for group in posterior.groups if group.probability >= probability]
        with one_blas_thread():
            pairs = [(g, g.probability * posterior.chance_of_acting(g, self.tau)) for g in possible]
        return [pair for pair in pairs if pair[1] >= probability]

    def _findings_at(self, probability: float) -> list[Finding]:
        pairs = sorted(self._groups_at(probability), key=lambda pair: -pair[1])
        return [self._finding(*pair) for pair in pairs]

    def _finding(self, group: Group, probability: float) -> Finding:
        shift, scale = self._posterior.effect(group.lead).shift, self._posterior.predictor.scale
        ends = np.quantile(shift.means @ self._variables.basis(group.lead), [0.1, 0.9])
        centre, spread, _ = group.moves >= min(LEVEL, group.moves.max())
        spread |= abs(scale.sign) * np.ptp(ends) > np.log(_STRETCH)
        drives = "spread" if spread else "centre" if centre else "skew"
        return Finding(
            self._candidates[group.members], probability, "both" if centre and spread else drives
        )

    def _inclusion(self, n_candidates: int) -> Floats:
        """Outside the likely groups, it is the probability of an effect at any tau."""
        inclusion = self._posterior.inclusion.copy()
        for group in self._posterior.groups:
            if group.probability >= LIKELY:
                inclusion[group.members] *= self._posterior.chance_of_acting(group, self.tau)
        chances = np.zeros(n_candidates + 1)
        chances[self._candidates] = np.minimum(inclusion, 1)
        return chances[:-1]

    # Predictions

    @property
    def _variables(self) -> Variables:
        return self._posterior.predictor.variables

    @cached_property
    def _held_out_quantiles(self) -> Floats:
        return self._posterior.predictor.held_out(self.tau)

    @cached_property
    def _fitted_quantiles(self) -> Floats:
        # A censored row enters the centre at a guess of its time, which its own fit would repeat.
        return self._held_out_quantiles if self._measured.is_censored else super()._fitted()

    def _fit_scores(self) -> FitScores:
        residuals = self._design.y - self._held_out_quantiles
        return FitScores.of_residuals(self._measured, self.tau, residuals)

    def _fitted(self) -> Floats:
        return self._fitted_quantiles

    def _quantiles(self, values: Floats | None, taus: Sequence[float], quiet: bool) -> Floats:
        predictor = self._posterior.predictor
        new = self._variables.values if values is None else self._standardiser(values.T)
        with one_blas_thread():
            quantiles = predictor.at(new, taus)
            if values is not None and not quiet:
                self._check_far_values(values, quantiles[0], taus[0])
        return quantiles

    def _check_far_values(self, values: Floats, predicted: Floats, tau: float) -> None:
        """Warn of wild values outside the named terms, if they move the prediction."""
        is_far = (values < self._standardiser.lowest) | (values > self._standardiser.highest)
        for recipe in self._design.recipes:
            is_far[:, self._variables.places(self._variable(recipe.name))] = False
        if not len(rows := np.flatnonzero(is_far.any(axis=1))):
            return
        predictor, tame = self._posterior.predictor, np.where(is_far, self._inputs.medians, values)
        low, typical, high = predictor.at(self._standardiser(tame[rows].T), [0.25, tau, 0.75])
        moved = rows[np.abs(predicted[rows] - typical) > _NOTICEABLE * (high - low)]
        owners = self._variables.starts.searchsorted(np.nonzero(is_far[moved])[1], "right") - 1
        if len(moved):
            warn_of_far_values([self._names[j] for j in np.unique(owners)])

    # Effects

    @cached_property
    def _names(self) -> list[Hashable]:
        return self._inputs.names

    def _variable(self, name: Hashable) -> int:
        return self._names.index(name)

    def _naming(self, terms: Sequence[Hashable]) -> "AveragedModel":
        """Return this model, with these candidates among the terms of its design."""
        design, inputs = self._design, self._inputs
        for term in terms:
            if (
                not isinstance(term, Hashable)
                or replace(self, _design=design)._find_drawn(term) is not None
            ):
                continue
            if (k := replace(self, _design=inputs.design)._find(term)) is not None:
                recipe, size = inputs.design.recipes[k], inputs.design.sizes[k]
                training = {name: inputs.design.training[name] for name in recipe.columns}
            elif term in self._names:
                j = self._variable(term)
                recipe, size = Recipe.of_column(term), 1
                training = {term: self._standardiser.raw(self._variables.values[j], j)}
            else:
                raise AqrError(
                    f"{term!r} is not among the terms that were averaged over. "
                    f"{suggest(term, self._names, 'terms')}"
                )
            design = replace(
                design, recipes=(*design.recipes, recipe), sizes=(*design.sizes, size),
                training=training | design.training,
            )  # fmt: skip
        return self if design is self._design else replace(self, _design=design)

    def _basis(self, position: int, values: Any) -> Floats:
        """Return a term's columns in the average, at values of its variable."""
        design, variables = self._design, self._variables
        j = self._variable(design.recipes[position].name)
        if design.terms[position].kind == "block":
            training = design.centred_columns(position, term_values(design, position, None))
            turn = np.linalg.lstsq(training, variables.basis(j).T, rcond=None)[0]
            return (design.centred_columns(position, values) @ turn).T
        is_factor = isinstance(values, pd.Categorical)
        own = np.eye(len(values.categories))[:, values.codes] if is_factor else values[None]
        return variables.basis(j, self._standardiser(own, variables.places(j)))

    def _curve_and_slopes(self, position: int, values: Any) -> tuple[Floats, Floats]:
        """Return the quantile as a term varies and the rest stay typical.

        Return also its slope in each coefficient, times that coefficient's standard deviation.
        """
        scale = self._posterior.predictor.scale
        with one_blas_thread():
            effect = self._posterior.effect(self._variable(self._design.recipes[position].name))
        means, variances = effect.coefficients(self.tau)
        basis = self._basis(position, values)
        curve = self._posterior.predictor.typical(self.tau) + means @ basis
        return scale.back(curve), np.sqrt(variances)[:, None] * basis * scale.slope(curve)

    def _centred(self, position: int, values: Any) -> tuple[Floats, Floats]:
        observed = self._design.variable(position)
        observed = term_values(self._design, position, None) if observed is None else observed
        parts = self._curve_and_slopes(position, values), self._curve_and_slopes(position, observed)
        curve, slopes = (
            at - usual.mean(axis=-1, keepdims=True) for at, usual in zip(*parts, strict=True)
        )
        return curve, slopes

    def _effect(self, position: int, values: Any) -> Floats:
        return self._centred(position, values)[0]

    def _curve(self, position: int, values: Any) -> Floats:
        return self._curve_and_slopes(position, values)[0]

    def _effect_errors(self, position: int, values: Any) -> Floats:
        return np.linalg.norm(self._centred(position, values)[1], axis=0)

    def _described(self, name: Hashable) -> dict[str, Any]:
        model = self._naming([name])
        position = model._position(name)
        observed = model._design.variable(position)
        observed = term_values(model._design, position, None) if observed is None else observed
        word, ends = directions.compared(observed, lambda at: model._curve(position, at))
        curve, slopes = model._curve_and_slopes(position, ends)
        effect, margin = curve[1] - curve[0], _Z_95 * np.linalg.norm(slopes[:, 1] - slopes[:, 0])
        return {
            "direction": word,
            "effect": effect,
            "lower": effect - margin,
            "upper": effect + margin,
        }
