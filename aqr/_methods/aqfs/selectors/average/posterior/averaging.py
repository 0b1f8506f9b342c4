"""Average over models: search for the centre's terms and the spread's, then blend and calibrate."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from aqr._methods.aqfs.selectors.average.posterior import scales
from aqr._methods.aqfs.selectors.average.posterior.background import (
    Background,
    Distances,
    landmark_rows,
    make_geometry,
)
from aqr._methods.aqfs.selectors.average.posterior.centre import Centre, Fitted, blend
from aqr._methods.aqfs.selectors.average.posterior.effects import TermDraws
from aqr._methods.aqfs.selectors.average.posterior.groups import LEVEL, Group, find_groups
from aqr._methods.aqfs.selectors.average.posterior.left_out import fit_models
from aqr._methods.aqfs.selectors.average.posterior.pool import Pool
from aqr._methods.aqfs.selectors.average.posterior.quantiles import ErrorLaw, Guides, Predictor
from aqr._methods.aqfs.selectors.average.posterior.search import (
    ModelSearch,
    Sample,
    Workshop,
    most_terms,
)
from aqr._methods.aqfs.selectors.average.posterior.spread import fit_spread, fit_spread_terms, sizes
from aqr._methods.aqfs.selectors.average.sampler.space import Space
from aqr._support.arrays import Floats
from aqr._support.threads import Team

_SCOUTING = (4, 6)  # sweeps of the centre's two short runs
_SPREAD_SCOUTING = 3
_FITTED_DRAWS, _FITTED_CELLS = 100, 400_000  # the draws that are fitted, and times the rows
_SPREAD_RANGE = 3.0  # how far from its median, as a ratio, the spread sets a row's weight
_RIPPLED = 0.1  # a candidate this likely gets a finer curve
_TUNED = 3  # about so many numbers are chosen by the left-out errors themselves


class Posterior(NamedTuple):
    """Of the centre's terms, or of the spread's."""

    sample: Sample
    groups: list[Group]
    draws: TermDraws


class Average(NamedTuple):
    centre: Posterior
    spread: Posterior
    predictor: Predictor
    law: ErrorLaw
    fitted: tuple[Floats, Floats]  # the centre and the spread of each row
    left_out: tuple[Floats, Floats]  # the same, without the row
    findings_alone: Floats  # the left-out centre from the findings and the kept terms alone


def average(
    pool: Pool, y: Floats, weights: Floats, n_draws: int, seed: int, team: Team,
    tick: Callable[[], None],
) -> Average:  # fmt: skip
    """Average over the models of a response that varies. The weights average 1."""
    shop = Workshop(pool, pool.slot_columns(), weights, np.random.default_rng(seed), team, tick)
    rows = _Rows(shop, y)
    sample, groups = _settle(rows.search, rows.response, rows.weights, n_draws, shop)
    found = {j for group in groups if group.probability >= LEVEL for j in group.members}

    thinned = _thinned(sample, pool)
    terms = pool.expand(thinned.candidates(), np.flatnonzero(sample.chances >= _RIPPLED).tolist())
    centre = Centre(rows.response, rows.weights, terms, rows.distances, thinned)
    draws = TermDraws(pool, terms, centre.fits)
    geometry = make_geometry(pool, {j: draws.size(j) for j in sorted(found)})
    rows.distances.add_findings(geometry)
    others = ["smooth", "local", *(["findings", "mixed"] if geometry.relevance.any() else [])]
    fits: dict[str, Fitted] = {}

    def fit_with(name: str) -> None:
        fits[name] = centre.fit(name)
        tick()

    # A long table takes them in turn, to hold one kernel at a time.
    (team if geometry.landmarks is pool.values else Team(1)).run(fit_with, others)
    parts, by_part = zip(centre.additive, *(fits[name] for name in others), strict=True)
    shares = blend(np.column_stack(by_part), weights)
    errors, centres = (
        np.column_stack(by_part) @ shares,
        rows.response[:, None] - np.array(by_part).T,
    )

    response = sizes(errors / centre.fits.looseness(rows.weights))
    rows.spread_search.favour(sample.chances)
    rows.spread_search.scout(response, weights, _SPREAD_SCOUTING)
    spread_sample, spread_groups = _settle(rows.spread_search, response, weights, n_draws, shop)
    of_spread = fit_spread_terms(pool, _thinned(spread_sample, pool), response, weights)
    isolation = rows.distances.isolation(landmark_rows(len(y)))
    guides = Guides(np.sort(centres @ shares), float(np.abs(errors).mean()), np.median(isolation))
    spread, spreads = fit_spread(
        guides.of(of_spread.left_out, centres, shares, isolation),
        errors,
        weights,
        guides.strengths(),
    )

    used = np.flatnonzero(shares > 0)
    predictor = Predictor(
        geometry, terms.expansion, [parts[k] for k in used], shares[used],
        of_spread.terms.expansion, of_spread.coefficients, (*guides,), spread,
    )  # fmt: skip
    optimism = np.sqrt((len(y) + _TUNED) / (len(y) - _TUNED))
    return Average(
        Posterior(sample, groups, draws),
        Posterior(spread_sample, spread_groups, TermDraws(pool, of_spread.terms, of_spread.fits)),
        predictor,
        ErrorLaw.learn(optimism * errors / spreads, weights, rows.scale, y),
        predictor.at_distances(pool.values, rows.distances),
        (rows.response - errors, spreads),
        rows.response - centre.errors_with_only(found),
    )


def _settle(
    search: ModelSearch, y: Floats, weights: Floats, n_draws: int, shop: Workshop
) -> tuple[Sample, list[Group]]:
    """Make the long run, and a longer one if its chains disagree."""
    sample = search.draw(y, weights, n_draws)
    groups = find_groups(sample, shop)
    if any(group.is_disputed for group in groups):
        sample = search.draw_more()
        groups = find_groups(sample, shop)
    return sample, groups


def _thinned(sample: Sample, pool: Pool) -> Sample:
    return sample.thinned(int(np.clip(_FITTED_CELLS // len(pool.values), 12, _FITTED_DRAWS)))


class _Rows:
    """The response's scale and the rows' weights, which two short runs settle.

    A row weighs less if it is an outlier, or lies where the spread is wide.
    """

    def __init__(self, shop: Workshop, y: Floats) -> None:
        pool = shop.pool
        self._shop, self._scales = shop, scales.possible_scales(y)
        self._responses = np.column_stack([scale.forward(y) for scale in self._scales])
        self.distances = Distances(make_geometry(pool, {}), pool.values)
        self._kernel = Background("lines", self.distances.lines).kernel
        # With a slot for every column, a background would only hide their effects.
        self.search = ModelSearch(shop, self._kernel if pool.total > most_terms(pool) else None)
        self.spread_search = ModelSearch(shop, None)
        self.response, self.weights = scales.winsorised(self._responses[:, 0]), shop.weights
        self._spreads = np.ones(len(y))

        sample = self.search.scout(self.response, self.weights, _SCOUTING[0])
        errors = self._rescale(sample)
        self._fit_spreads(errors, sample)
        self._reweigh(errors)
        self._reweigh(self._rescale(self.search.scout(self.response, self.weights, _SCOUTING[1])))
        del self._kernel

    def _rescale(self, sample: Sample) -> Floats:
        """Choose the scale. Return the left-out errors on it, as wide as the noise alone."""
        pool, sample = self._shop.pool, sample.thinned(8)
        space = Space(self._kernel if sample.ratios.any() else None, self.weights, pool.constant)
        terms = pool.expand(sample.candidates())
        # The fit is to tamed responses, so that one wild row does not spoil the others' errors.
        tamed = self._responses
        if self.weights is self._shop.weights:
            tamed = np.column_stack([scales.winsorised(response) for response in tamed.T])
        fits = fit_models(space, terms, sample.models, sample.ratios, tamed)
        errors = fits.errors(fits.without_each_row()) + self._responses - tamed
        errors /= fits.looseness(self.weights)[:, None]
        best = scales.best_scale(
            self._scales, self._responses, errors / self._spreads[:, None], self._shop.weights
        )
        self.scale, self.response = self._scales[best], self._responses[:, best]
        return errors[:, best]

    def _fit_spreads(self, errors: Floats, of_centre: Sample) -> None:
        pool, weights, response = self._shop.pool, self._shop.weights, sizes(errors)
        self.spread_search.favour(of_centre.chances)
        sample = self.spread_search.scout(response, weights, _SPREAD_SCOUTING)
        if all(sample.models):  # only if the spread clearly varies
            terms = fit_spread_terms(pool, sample, response, weights).left_out
            spreads = fit_spread(terms[:, None], errors, weights)[1]
            self._spreads = np.clip(spreads / np.median(spreads), 1 / _SPREAD_RANGE, _SPREAD_RANGE)

    def _reweigh(self, errors: Floats) -> None:
        precisions = scales.outlier_weights(errors / self._spreads) / np.square(self._spreads)
        self.weights = self._shop.weights * precisions / precisions.mean()
