"""Average over models: search for the centre's terms and the spread's, then blend and calibrate."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from aqr._methods.aqfs.selectors.average.posterior.background import (
    make_geometry,
)
from aqr._methods.aqfs.selectors.average.posterior.censored_rows import CensoredRows
from aqr._methods.aqfs.selectors.average.posterior.centre import (
    WITHOUT_TERMS,
    Centre,
    Fitted,
    blend,
)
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
from aqr._methods.aqfs.selectors.average.sampler.noise import Noise
from aqr._support.arrays import Bools, Floats, Ints
from aqr._support.threads import Team

_FITTED_DRAWS, _FITTED_CELLS = 100, 400_000  # the draws that are fitted, and times the rows
_PROMISING = 0.5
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
    design_effect: float  # of the clusters


def average(
    pool: Pool, y: Floats, weights: Floats, clusters: Ints | None, events: Bools | None,
    n_draws: int, seed: int, team: Team, tick: Callable[[], None],
) -> Average:  # fmt: skip
    """Average over the models of a response that varies. The weights average 1."""
    shop = Workshop(pool, weights, clusters, np.random.default_rng(seed), team, tick)
    rows = Rows(shop, y, n_draws) if events is None else CensoredRows(shop, y, events, n_draws)
    sample, groups = _settle(rows.search, rows.searched, rows.noise, n_draws, shop)
    findings = [group for group in groups if group.probability >= LEVEL]
    found = {j for group in findings for j in group.members}

    shop.make_room()
    thinned = _thinned(sample, pool)
    terms = pool.expand(thinned.candidates(), rows.search.finish(sample))
    centre = Centre(rows.response, rows.noise, terms, rows.distances, thinned)
    draws = TermDraws(pool, terms, centre.fits)
    geometry = make_geometry(pool, {j: draws.size(j) for j in sorted(found)})
    rows.distances.add_findings(geometry)
    others = [*WITHOUT_TERMS, *(["findings", "mixed"] if geometry.relevance.any() else [])]
    fits: dict[str, Fitted] = {}

    def fit_with(name: str) -> None:
        fits[name] = centre.fit(name)
        tick()

    # A long table takes them in turn, to hold one kernel at a time.
    (team if geometry.landmarks is pool.values else Team(1)).run(fit_with, others)
    parts, by_part = zip(centre.additive, *(fits[name] for name in others), strict=True)
    # Reweighting cannot reach models that were never drawn, so every row has had a say in the
    # findings. The parts that use them pay the extended BIC's price for each.
    price = (np.log(pool.total) + 2) * len(findings) / len(y)
    handicaps = np.exp([price * (part.name not in WITHOUT_TERMS) for part in parts])
    shares = blend(np.column_stack(by_part) * handicaps, weights * rows.information)
    centres = rows.response[:, None] - np.column_stack(by_part)
    errors = rows.completed(left_out := centres @ shares)

    response = sizes(rows.blurred(errors / centre.fits.looseness()))
    noise = shop.noise_of(response)
    rows.spread_search.favour(sample.chances)
    rows.spread_search.scout(response, noise, SPREAD_SCOUTING)
    # Most spreads depend on nothing, which a few draws show.
    spread_sample, spread_groups = _settle(rows.spread_search, response, noise, n_draws // 4, shop)
    if any(group.probability >= _PROMISING for group in spread_groups):
        spread_sample, spread_groups = _settle(rows.spread_search, response, noise, n_draws, shop)
    of_spread = fit_spread_terms(pool, _thinned(spread_sample, pool), response, noise)
    isolation = rows.distances.isolation(np.arange(len(y)) if clusters is None else clusters)
    guides = Guides(np.sort(left_out), float(np.abs(errors).mean()), np.median(isolation))
    spread, spreads = fit_spread(
        guides.of(of_spread.left_out, centres, shares, isolation), errors,
        weights / noise.design_effect, guides.strengths(),
    )  # fmt: skip

    used = np.flatnonzero(shares > 0)
    predictor = Predictor(
        geometry, terms.expansion, [parts[k] for k in used], shares[used],
        of_spread.terms.expansion, of_spread.coefficients, (*guides,), spread,
    )  # fmt: skip
    n_effective = max(len(y) / rows.noise.design_effect, 3 * _TUNED)
    optimism = np.sqrt((n_effective + _TUNED) / (n_effective - _TUNED))
    standardised = optimism * (rows.observed() - left_out) / spreads
    return Average(
        Posterior(sample, groups, draws),
        Posterior(spread_sample, spread_groups, TermDraws(pool, of_spread.terms, of_spread.fits)),
        predictor,
        ErrorLaw.learn(standardised, weights, events, rows.scale, y),
        predictor.at_distances(pool.values, rows.distances),
        (left_out, spreads),
        rows.response - centre.errors_with_only(found),
        rows.noise.design_effect,
    )


def _settle(
    search: ModelSearch, y: Floats, noise: Noise, n_draws: int, shop: Workshop
) -> tuple[Sample, list[Group]]:
    """Make the long run, and a longer one if its chains disagree."""
    sample = search.draw(y, noise, n_draws)
    groups = find_groups(sample, shop)
    if any(group.is_disputed for group in groups):
        sample = search.draw_more()
        groups = find_groups(sample, shop)
    return sample, groups


def _thinned(sample: Sample, pool: Pool) -> Sample:
    return sample.thinned(int(np.clip(_FITTED_CELLS // len(pool.values), 12, _FITTED_DRAWS)))
