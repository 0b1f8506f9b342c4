"""Average over models: search for the centre's terms and the spread's, then blend and calibrate."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from aqr._methods.aqfs.selectors.average.posterior.background import (
    landmark_rows,
    make_geometry,
)
from aqr._methods.aqfs.selectors.average.posterior.centre import Centre, Fitted, blend
from aqr._methods.aqfs.selectors.average.posterior.effects import TermDraws
from aqr._methods.aqfs.selectors.average.posterior.groups import LEVEL, Group, find_groups
from aqr._methods.aqfs.selectors.average.posterior.pool import Pool
from aqr._methods.aqfs.selectors.average.posterior.quantiles import ErrorLaw, Guides, Predictor
from aqr._methods.aqfs.selectors.average.posterior.rows import SPREAD_SCOUTING, Rows
from aqr._methods.aqfs.selectors.average.posterior.search import (
    ModelSearch,
    Sample,
    Workshop,
)
from aqr._methods.aqfs.selectors.average.posterior.spread import fit_spread, fit_spread_terms, sizes
from aqr._support.arrays import Floats
from aqr._support.threads import Team

_FITTED_DRAWS, _FITTED_CELLS = 100, 400_000  # the draws that are fitted, and times the rows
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
    shop = Workshop(pool, weights, np.random.default_rng(seed), team, tick)
    rows = Rows(shop, y, n_draws)
    sample, groups = _settle(rows.search, rows.searched, rows.weights, n_draws, shop)
    found = {j for group in groups if group.probability >= LEVEL for j in group.members}

    shop.make_room()
    thinned = _thinned(sample, pool)
    terms = pool.expand(thinned.candidates(), rows.search.finish(sample))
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

    response = sizes(rows.blurred(errors / centre.fits.looseness(rows.weights)))
    rows.spread_search.favour(sample.chances)
    rows.spread_search.scout(response, weights, SPREAD_SCOUTING)
    # Most spreads depend on nothing, which a few draws show.
    spread_sample, spread_groups = _settle(
        rows.spread_search, response, weights, n_draws // 4, shop
    )
    if spread_groups:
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
