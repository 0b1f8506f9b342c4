"""Draw models from the posterior.

Pilot runs come first. Each scans all the candidates, samples among the few that come close, and
renews the scores from the held-out errors. The long run is on a shortlist too, whose terms keep the
prior that they had among all.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from aqr._engine.observations import Observations
from aqr._methods.average import priors
from aqr._methods.average.search.sampler import NONE, Models, log_sum, redraw_ratio, redraw_term
from aqr._methods.average.search.working import WorkingResponses
from aqr._methods.average.variables import Variables, in_runs
from aqr._support.arrays import Floats, Ints

N_CHAINS = 8
_N_PILOTS, _PILOT_DRAWS, _BURN_IN = 3, 5, 4  # the last two for each chain
_PILOT_TERMS, _FINAL_TERMS, _FINAL_RATIOS = 64, 160, 5  # on the shortlists
_NEGLIGIBLE = 0.01  # a term's promise: the square root of its chance of being in the model
_MOST_STEPS = 6  # between two draws; with fewer terms, about one for each
_MOST_SWAPS = 7  # terms whose stand-ins a scan looks for
_SCAN_CELLS, _SCAN_TERMS = 300_000, 128  # a scan takes so many cells at once, or else terms


class Sample(NamedTuple):
    """Models, draw after draw and within that chain after chain. Terms are as in `Variables`."""

    models: Models
    inclusion: Floats  # (chains, variables): steadier than each variable's share of the draws

    def joined(self, other: "Sample") -> "Sample":
        models = Models(*map(np.concatenate, zip(self.models, other.models, strict=True)))
        share = len(self.models.terms) / len(models.terms)
        return Sample(models, share * self.inclusion + (1 - share) * other.inclusion)

    def thinned(self, most: int) -> Models:
        count = len(self.models.terms)
        return self.models.take(np.linspace(0, count - 1, min(most, count)).astype(np.intp))


class Chains:
    """Making them runs the pilots, after which they are ready to `draw`."""

    def __init__(
        self, variables: Variables, observations: Observations, seed: int, tick: Callable[[], None]
    ) -> None:
        self.variables, self._rng, self._tick = variables, np.random.default_rng(seed), tick
        self.working = working = WorkingResponses(variables, observations)
        room = priors.most_terms(variables.n_rows - len(working.fixed) + 1)
        self._models = Models.empty(N_CHAINS, room)
        self._ratios = np.arange(len(priors.BACKGROUND_RATIOS) if working.has_background else 1)
        self._ratio_chances = np.zeros(len(self._ratios))
        self._promise = np.zeros(variables.count * variables.n_blocks.max())
        for pilot in range(_N_PILOTS):
            self._scan(pilot)
            self._make_shortlist(_PILOT_TERMS)
            sample = self.draw(_PILOT_DRAWS * N_CHAINS)
            del self._target
            working.renew(sample.thinned(N_CHAINS))
        self._scan(_N_PILOTS)
        self._ratios = np.sort(np.argsort(-self._ratio_chances, kind="stable")[:_FINAL_RATIOS])
        self._make_shortlist(_FINAL_TERMS)

    def _scan(self, chain: int) -> None:
        """Weigh every term as an addition to one chain's model, and in place of each of its own."""
        variables, terms = self.variables, self._models.terms
        # Finer blocks are tried only for the variables that some chain holds.
        is_whole = variables.is_kept | ~variables.is_curved
        is_whole[terms[terms != NONE] % variables.count] = True
        blocks = np.arange(variables.n_blocks.max())[:, None]
        is_tried = (blocks < np.where(is_whole, variables.n_blocks, 1)).ravel()
        self._promise /= 2
        if np.count_nonzero(is_tried) <= _PILOT_TERMS:
            self._promise[is_tried] = 1
            return

        size = int(self._models.sizes[chain])
        models = self._models.take(np.full(1 + min(size, _MOST_SWAPS), chain))
        largest = np.argsort(-(models.forms[0, 0, :size] % len(priors.LOCATION_SIZES)))
        models.drop(np.append(size, largest[:_MOST_SWAPS]))
        chances = self.chances_of_entering(models, np.flatnonzero(is_tried))
        self._promise[is_tried] += np.sqrt(chances.max(axis=0))

    def chances_of_entering(self, models: Models, terms: Ints) -> Floats:
        """Return each of these terms' chance of being the one that is added to each model.

        The first model's background serves them all.
        """
        held = np.unique(models.terms[models.terms != NONE])
        places = np.where(models.terms == NONE, NONE, held.searchsorted(models.terms))
        local = Models(places, models.forms, np.zeros_like(models.ratios))
        log_odds = np.zeros((len(places), len(terms) + 1))  # the last are of adding none
        cells = self.variables.n_rows + 2 * len(held) * len(places)
        for run in in_runs(len(terms), cells, max(_SCAN_CELLS, _SCAN_TERMS * cells)):
            some = np.append(held, terms[run])
            target = self.working.target(some, len(held), models.ratios[:1], np.float32)
            log_odds[:, run] = target.conditional(local)[0][:, len(held) :]
            self._tick()
        log_odds[:, :-1][np.array([np.isin(terms, own) for own in models.terms])] = -np.inf
        return np.exp(np.maximum(log_odds - log_sum(log_odds, 1)[:, None], -700))[:, :-1]

    def _make_shortlist(self, most: int) -> None:
        promise, terms = self._promise.copy(), self._models.terms
        held = np.unique(terms[terms != NONE])
        promise[held] = np.inf
        count = min(most, int(np.count_nonzero(promise > _NEGLIGIBLE)))
        count = min(max(count, len(held) + _PILOT_TERMS // 2), len(promise))
        best = np.flatnonzero(promise >= np.partition(promise, -count)[-count])
        best = best[np.argsort(-promise[best], kind="stable")[:count]]
        self._shortlist = shortlist = np.sort(best[promise[best] > 0])
        self._target = self.working.target(shortlist, len(shortlist), self._ratios)

    def draw(self, n_draws: int, burn_in: int = _BURN_IN) -> Sample:
        """Go on with the chains, on the present shortlist."""
        state, shortlist, target, rng = self._models, self._shortlist, self._target, self._rng
        state.terms[:] = np.where(state.terms == NONE, NONE, shortlist.searchsorted(state.terms))
        state.ratios[:] = np.abs(self._ratios - state.ratios[:, None]).argmin(axis=1)
        draws, chances = [], np.zeros((N_CHAINS, len(shortlist)))
        self._ratio_chances /= 4
        for number in range(-burn_in, -(-n_draws // N_CHAINS)):
            if number <= 0:  # a number of steps that went on following the state would bias it
                n_steps = int(np.clip(state.sizes.mean() + 2, 3, _MOST_STEPS))
            of_terms = np.mean([redraw_term(target, state, rng) for _ in range(n_steps)], axis=0)
            of_ratios = redraw_ratio(target, state, rng).mean(axis=0)
            if number >= 0:
                draws.append(state.take(np.arange(N_CHAINS)))
                chances += of_terms
                self._ratio_chances[self._ratios] += of_ratios
            self._tick()
        models = Models(*map(np.concatenate, zip(*draws, strict=True)))
        for part in (models, state):
            part.terms[:] = np.where(part.terms == NONE, NONE, shortlist[part.terms])
            part.ratios[:] = self._ratios[part.ratios]
        chances /= len(draws)
        self._promise[shortlist] = np.maximum(self._promise[shortlist], chances.mean(axis=0) ** 0.5)
        inclusion = np.zeros((self.variables.count, N_CHAINS))
        np.maximum.at(inclusion, shortlist % self.variables.count, chances.T)
        return Sample(models, inclusion.T)
