"""Predicted quantiles: the stacked centre, plus the quantiles of its held-out errors."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from aqr._engine.observations import Observations
from aqr._methods.average import priors
from aqr._methods.average.fit.centre import Centre
from aqr._methods.average.fit.effects import Shift
from aqr._methods.average.fit.profiles import ErrorQuantiles, Term, fit_profiles
from aqr._methods.average.search.scores import Scale
from aqr._methods.average.variables import Variables, in_runs, orthogonal, squashed
from aqr._storage import stored
from aqr._support.arrays import Array, Floats

_PILE = 0.05  # so many rows at the lowest or highest response show a bound
_LEAST_SIGNAL = 0.1  # a held-out centre with less of the errors' variance only mirrors its own row
_CELLS_AT_ONCE = 1_000_000
_TUNED = 3  # about so many numbers are chosen by the held-out errors themselves


@stored("quantile predictor")
@dataclass(frozen=True, eq=False, repr=False)
class Predictor:
    variables: Variables
    scale: Scale
    centre: Centre
    shifts: list[Shift]  # of the variables that change the errors' shape
    held_out_centres: Floats
    follows_centre: bool  # whether the errors' shape may change with the centre too
    errors: ErrorQuantiles
    bounds: tuple[float, float]

    def at(self, new: Array, taus: Sequence[float]) -> Floats:
        """Return the (taus, rows) quantiles at some standardised values."""
        runs = in_runs(new.shape[1], len(self.centre.coefficients) + 600, _CELLS_AT_ONCE)
        parts = [
            self._about(self.centre.at(self.variables, new[:, r]), new[:, r], taus) for r in runs
        ]
        return np.hstack([np.empty((len(taus), 0)), *parts])

    def held_out(self, tau: float) -> Floats:
        """Return each training row's quantile, from a centre that was fitted without it."""
        return self._about(self.held_out_centres, None, [tau])[0]

    def typical(self, tau: float) -> float:
        """Return the quantile of an average row, on the model's scale."""
        nothing = np.zeros((len(self.errors.coefficients), 1))
        return float(self.held_out_centres.mean() + self.errors.at(nothing, [tau])[0, 0])

    def _about(self, centres: Floats, new: Array | None, taus: Sequence[float]) -> Floats:
        columns = [
            np.empty((0, len(centres))),
            *(s.columns(self.variables, new) for s in self.shifts),
        ]
        if self.follows_centre:
            columns.append(_centre_columns(self.held_out_centres, centres))
        quantiles = centres + self.errors.at(np.vstack(columns), taus)
        return np.clip(self.scale.back(quantiles), *self.bounds)


def _centre_columns(training: Floats, centres: Floats) -> Floats:
    both = np.append(training, np.clip(centres, training.min(), training.max()))
    z = squashed((both - np.median(training)) / training.std())
    return orthogonal(np.array([z, z * z]), len(training), np.ones(2))[:, len(training) :]


def fit_predictor(
    variables: Variables, observations: Observations, scale: Scale, centre: Centre,
    held_out: Floats, shifts: list[Shift],
) -> Predictor:  # fmt: skip
    y = observations.y
    errors = scale.forward(y) - held_out
    terms = [shift.term(variables) for shift in shifts]
    errors *= np.sqrt((len(y) + _TUNED) / (len(y) - _TUNED))
    varies = held_out.var() > _LEAST_SIGNAL * errors.var()
    if follows_centre := bool(varies and _centre_columns(held_out, held_out).any(axis=1).all()):
        terms.append(Term(_centre_columns(held_out, held_out), np.zeros(2), np.arange(2) > 0))
    quantiles = fit_profiles(observations.with_response(errors), terms, priors.EVERY_PATTERN)[1]
    low, high = (
        float(end) if np.sum(observations.events[y == end]) >= max(_PILE * len(y), 3) else beyond
        for end, beyond in ((y.min(), -np.inf), (y.max(), np.inf))
    )
    return Predictor(
        variables, scale, centre, shifts, held_out, follows_centre, quantiles, (low, high)
    )
