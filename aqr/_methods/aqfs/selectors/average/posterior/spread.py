"""The spread: a second average over models, of the size of the centre's left-out errors."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from aqr._methods.aqfs.selectors.average.posterior.left_out import Fits, fit_models
from aqr._methods.aqfs.selectors.average.posterior.pool import Pool, Terms
from aqr._methods.aqfs.selectors.average.posterior.search import Sample
from aqr._methods.aqfs.selectors.average.sampler.noise import Noise
from aqr._methods.aqfs.selectors.average.sampler.space import Space
from aqr._storage import stored
from aqr._support.arrays import Floats

# The log spread moves about this much more than `sizes` does, give or take a third.
_STEEPNESS, _STEEPNESS_PRECISION = 1.5, 4.0
_GUIDE_PRECISION = 30.0  # of the coefficient of a standardised guide
_KEPT_VARIANCE = 0.03  # kept terms may drive the spread, but need not
_LARGEST = 4.0  # errors are believed up to so many times their mean size


def sizes(errors: Floats) -> Floats:
    """Return a response that moves with the log spread, and is nearly normal for most errors."""
    size = np.abs(errors)
    typical = max(float(np.median(size)), 0.1 * float(size.mean()), 1e-300)
    return np.log(np.minimum(size / typical, 20) + 0.5)


class SpreadTerms(NamedTuple):
    terms: Terms
    fits: Fits
    coefficients: Floats  # their mean over the draws
    left_out: Floats  # the terms' sum at each row, fitted without that row


def fit_spread_terms(pool: Pool, sample: Sample, response: Floats, noise: Noise) -> SpreadTerms:
    terms = pool.expand(sample.candidates())._replace(kept_variance=_KEPT_VARIANCE)
    space = Space(None, noise, pool.constant)
    fits = fit_models(space, terms, sample.models, sample.ratios, response[:, None])
    # Leaving a row out also moves the intercept, against the row's own value. This undoes that.
    constant = fit_models(
        space, terms._replace(kept_variance=0), [()], np.zeros(1), response[:, None]
    )
    left_out = constant.errors(1.0) - fits.errors(fits.without_each_row())
    return SpreadTerms(terms, fits, fits.coefficients[:, :, 0].mean(axis=0), left_out[:, 0])


@stored("averaging spread")
@dataclass(frozen=True, eq=False, repr=False)
class Spread:
    """The log spread is linear in the terms' sum, and then in some guides, within their range."""

    low: Floats
    high: Floats
    centres: Floats
    coefficients: Floats

    def at(self, guides: Floats) -> Floats:
        return np.exp((np.clip(guides, self.low, self.high) - self.centres) @ self.coefficients)


def fit_spread(
    guides: Floats, errors: Floats, weights: Floats, strengths: Floats | float = 1.0
) -> tuple[Spread, Floats]:
    """Fit the mean size of the errors. Return the model, and each row's spread without that row.

    `strengths`, up to 1, scale each guide's prior.
    """
    centres, units = guides.mean(axis=0), guides.std(axis=0)
    units = np.where(units > 1e-9, units, np.inf) / strengths
    units[0] = 1.0
    columns = (guides - centres) / units
    precisions = np.append(_STEEPNESS_PRECISION, np.full(len(units) - 1, _GUIDE_PRECISION))
    expected = np.append(_STEEPNESS, np.zeros(len(units) - 1))
    inverse = np.linalg.inv((columns.T * weights) @ columns + np.diag(precisions))
    coefficients = expected.copy()
    for _ in range(10):
        relative = np.abs(errors) * np.exp(-columns @ coefficients) + 1e-300
        for _ in range(3):
            relative = np.minimum(relative / np.average(relative, weights=weights), _LARGEST)
        scores = weights * (relative / np.average(relative, weights=weights) - 1)
        coefficients += inverse @ (columns.T @ scores - precisions * (coefficients - expected))
    reach = np.einsum("ia,ab,ib->i", columns, inverse, columns)
    without = columns @ coefficients - reach * scores / np.maximum(1 - reach * weights, 0.1)
    spread = Spread(guides.min(axis=0), guides.max(axis=0), centres, coefficients / units)
    return spread, np.exp(without)
