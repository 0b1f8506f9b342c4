"""The short runs, which settle the response's scale and the weight of each row."""

import numpy as np

from aqr._methods.aqfs.selectors.average.posterior import scales
from aqr._methods.aqfs.selectors.average.posterior.background import (
    Background,
    Distances,
    make_geometry,
)
from aqr._methods.aqfs.selectors.average.posterior.left_out import fit_models
from aqr._methods.aqfs.selectors.average.posterior.pool import Terms
from aqr._methods.aqfs.selectors.average.posterior.search import (
    ModelSearch,
    Sample,
    Workshop,
    most_terms,
)
from aqr._methods.aqfs.selectors.average.posterior.spread import fit_spread, fit_spread_terms, sizes
from aqr._methods.aqfs.selectors.average.sampler.space import Space
from aqr._support.arrays import Floats

_FIRST_ROUNDS, _DRAWS_PER_ROUND = 2, 130  # of the centre's first short run, and of its second
_SPREAD_RANGE = 3.0  # how far from its median, as a ratio, the spread sets a row's weight
_CLEAR = 4.0  # standard errors by which the spread must vary, to set weights
_PILE = 0.15  # a share of the rows
_FEW_OFF_THE_PILE = 20
SPREAD_SCOUTING = 2


class Rows:
    """The response's scale and the rows' weights, which a few short runs settle.

    A row weighs less if it is an outlier, or lies where the spread is wide.
    """

    def __init__(self, shop: Workshop, y: Floats, n_draws: int) -> None:
        pool = shop.pool
        self._shop, self._scales = shop, scales.possible_scales(y)
        self._responses = np.column_stack([scale.forward(y) for scale in self._scales])
        self.distances = Distances(make_geometry(pool, {}), pool.values)
        self._kernel = Background("lines", self.distances.lines).kernel
        # With a slot for every column, a background would only hide their effects.
        self.search = ModelSearch(shop, self._kernel if pool.total > most_terms(pool) else None)
        self.spread_search = ModelSearch(shop, None)
        self._spreads, self.information, self._worth = np.ones(len(y)), np.ones(len(y)), 1.0
        self._begin(y)

        self._learn_spreads(self.search.scout(self.searched, self.noise, _FIRST_ROUNDS))
        if self.search.rippled:  # that run saw the ripples as noise, which hides a change of spread
            self._learn_spreads(self.search.scout(self.searched, self.noise, _FIRST_ROUNDS))
        rounds = int(np.clip(n_draws // _DRAWS_PER_ROUND, 2, 30))
        self._reweigh(self._rescale(self.search.scout(self.searched, self.noise, rounds)))
        del self._kernel

    def _begin(self, y: Floats) -> None:
        shop = self._shop
        self.response = scales.winsorised(self._responses[:, 0])
        self.noise, self._is_robust = shop.noise_of(self.response), False
        _, values, counts = np.unique(y, return_inverse=True, return_counts=True)
        is_piled = counts[values] >= max(_PILE * len(y), 3)
        self._blur = is_piled * shop.rng.spawn(1)[0].standard_normal(len(y))

    def observed(self) -> Floats:
        """Return the response on its scale. `response` may stand in for it."""
        return self.response

    def completed(self, centres: Floats) -> Floats:
        """Return the errors about some centres, with any that is not known drawn at random."""
        return self.response - centres

    def _drawn(self, sample: Sample) -> tuple[Space, Terms, Sample]:
        pool, sample = self._shop.pool, sample.thinned(8)
        space = Space(self._kernel if sample.ratios.any() else None, self.noise, pool.constant)
        return space, pool.expand(sample.candidates(), self.search.rippled), sample

    def _rescale(self, sample: Sample) -> Floats:
        """Choose the scale. Return the left-out errors on it, as wide as the noise alone."""
        space, terms, sample = self._drawn(sample)
        # The fit is to tamed responses, so that one wild row does not spoil the others' errors.
        tamed = self._responses
        if not self._is_robust:
            tamed = np.column_stack([scales.winsorised(response) for response in tamed.T])
        fits = fit_models(space, terms, sample.models, sample.ratios, tamed)
        errors = fits.errors(fits.without_each_row()) + self._responses - tamed
        errors /= fits.looseness()[:, None]
        best = scales.best_scale(
            self._scales, self._responses, errors / self._spreads[:, None], self._shop.weights
        )
        self.scale, self.response = self._scales[best], self._responses[:, best]
        return self.blurred(errors[:, best])

    @property
    def searched(self) -> Floats:
        """The response, blurred if so few rows are off its pile that a term could fit each."""
        off = self.response[self._blur == 0]
        if not 0 < len(off) < min(_FEW_OFF_THE_PILE, len(self.response) / 5):
            return self.response
        return self.response + self._blur * np.median(np.abs(off - np.median(self.response))) / 2

    def blurred(self, errors: Floats) -> Floats:
        """Add noise where the response is piled on one value.

        There an error is just the centre in disguise, and would pass for a change of spread.
        """
        if not self._blur.any():
            return errors
        size = np.sqrt(np.minimum(np.square(errors), np.quantile(np.square(errors), 0.97)).mean())
        return errors + self._blur * size

    def _learn_spreads(self, sample: Sample) -> None:
        errors = self._rescale(sample)
        self._fit_spreads(errors, sample)
        self._reweigh(errors)

    def _fit_spreads(self, errors: Floats, of_centre: Sample) -> None:
        pool, weights, response = self._shop.pool, self._shop.weights, sizes(errors)
        self.spread_search.favour(of_centre.chances)
        noise = self._shop.noise_of(response)
        sample = self.spread_search.scout(response, noise, SPREAD_SCOUTING)
        terms = fit_spread_terms(pool, sample, response, noise).left_out
        products = weights * (terms - terms.mean()) * (response - response.mean())
        error = np.linalg.norm(products) * np.sqrt(noise.design_effect)
        if all(sample.models) and products.sum() > _CLEAR * error:
            spreads = fit_spread(terms[:, None], errors, weights)[1]
            self._spreads = np.clip(spreads / np.median(spreads), 1 / _SPREAD_RANGE, _SPREAD_RANGE)

    def _reweigh(self, errors: Floats) -> None:
        precisions = scales.outlier_weights(errors / self._spreads) / np.square(self._spreads)
        precisions *= self.information / precisions.mean()
        self.noise, self._is_robust = self._shop.noise_of(errors, precisions, self._worth), True
