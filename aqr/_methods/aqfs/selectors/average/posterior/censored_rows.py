"""Censored times enter the average as ordinary rows that carry the same information.

About a row's left-out centre c, the normal log likelihood of "later than t" is close to that of a
time z observed with a weight below 1: one Newton step of the Tobit model. Since c owes nothing to
the row itself, the row cannot merely confirm the model that it was linearised about.
"""

from typing import NamedTuple

import numpy as np

from aqr._methods.aqfs.selectors.average.posterior.left_out import fit_models
from aqr._methods.aqfs.selectors.average.posterior.rows import Rows
from aqr._methods.aqfs.selectors.average.posterior.search import Sample, Workshop
from aqr._support.arrays import Bools, Floats

_EM_STEPS = 40
_LEAST_INFORMATION = 1e-3


class Tobit(NamedTuple):
    """A normal law for errors, of which some are known only to be exceeded."""

    shift: float
    deviation: float
    log_likelihood: float


def _hazard(z: Floats) -> Floats:
    from scipy.special import erfcx

    return np.sqrt(2 / np.pi) / erfcx(np.clip(z, -30, 1e3) / np.sqrt(2))


def fit_tobit(errors: Floats, events: Bools, spreads: Floats, weights: Floats) -> Tobit:
    """Fit errors ~ N(shift, (deviation spreads)^2) by EM."""
    from scipy.special import log_ndtr

    shift, deviation = 0.0, max(float((errors / spreads).std()), 1e-6)
    for _ in range(_EM_STEPS):
        z = (errors - shift) / (deviation * spreads)
        hazard = _hazard(z)
        first, second = np.where(events, z, hazard), np.where(events, z * z, 1 + z * hazard)
        shift += deviation * (weights / spreads) @ first / (weights / spreads**2).sum()
        deviation = max(deviation * float(np.average(second, weights=weights)) ** 0.5, 1e-9)
    z = (errors - shift) / (deviation * spreads)
    densities = -(z * z + np.log(2 * np.pi)) / 2 - np.log(deviation * spreads)
    return Tobit(shift, deviation, float(weights @ np.where(events, densities, log_ndtr(-z))))


class CensoredRows(Rows):
    def __init__(self, shop: Workshop, y: Floats, events: Bools, n_draws: int) -> None:
        self._y, self._events = y, events
        self._uniforms = shop.rng.spawn(1)[0].uniform(1e-3, 1, len(y))
        super().__init__(shop, y, n_draws)

    def _begin(self, y: Floats) -> None:
        self._blur = np.zeros(len(y))  # rows piled at the end of the follow-up have no one value
        self._reweigh(self._linearise(np.full(len(y), np.median(y))))

    def _rescale(self, sample: Sample) -> Floats:
        space, terms, sample = self._drawn(sample)
        fits = fit_models(space, terms, sample.models, sample.ratios, self.response[:, None])
        centres = self.response - fits.errors(fits.without_each_row())[:, 0]
        return self._linearise(self.scale.back(centres))

    def _linearise(self, centres: Floats) -> Floats:
        """Choose the scale, and the response and information on it. Return completed errors."""
        events, weights, options = self._events, self._shop.weights, []
        for k, scale in enumerate(self._scales):
            if scale.sign >= 0:  # the others would put a bound on the times
                times = self._responses[:, k]
                errors = times - scale.forward(np.maximum(centres, self._y.min()))
                law = fit_tobit(errors, events, self._spreads, weights)
                evidence = law.log_likelihood - weights[events] @ scale.log_slope(times[events])
                options.append((evidence + 2 * (not scale.sign), k, law, errors - law.shift))
        _, best, law, errors = max(options, key=lambda option: option[0])
        self.scale, times = self._scales[best], self._responses[:, best]
        deviations = law.deviation * self._spreads
        z = errors / deviations
        hazard = _hazard(z)
        information = np.clip(hazard * (hazard - z), _LEAST_INFORMATION, 1)
        self.information = np.where(events, 1, information)
        steps = np.where(events, z, hazard / information)
        self.response = times - errors + deviations * steps
        # A row that was lost early adds little to the sum of squares, and must count as little.
        self._worth = min(1.0, float(np.average(self.information * steps**2, weights=weights)))
        return self.completed(times - errors)

    def observed(self) -> Floats:
        return self.scale.forward(self._y)

    def completed(self, centres: Floats) -> Floats:
        from scipy.special import log_ndtr, ndtri_exp

        errors = self.observed() - centres
        law = fit_tobit(errors, self._events, self._spreads, self._shop.weights)
        deviations = law.deviation * self._spreads
        beyond = -ndtri_exp(log_ndtr((law.shift - errors) / deviations) + np.log(self._uniforms))
        return np.where(self._events, errors, law.shift + deviations * beyond)
