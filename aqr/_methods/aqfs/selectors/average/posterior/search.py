"""Draw the models of one response.

Short runs over all the candidates find the few hundred that ever come close. The long run is on
those alone, and each still has the prior chance that it had among them all.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from aqr._methods.aqfs.selectors.average.posterior.left_out import Model
from aqr._methods.aqfs.selectors.average.posterior.pool import Pool
from aqr._methods.aqfs.selectors.average.sampler.chains import (
    SIZE_PRIOR,
    SIZES,
    Chain,
    Draw,
    Prior,
    background_ratios,
    empty_start,
    make_target,
    narrowed,
    run_chains,
)
from aqr._methods.aqfs.selectors.average.sampler.gibbs import EMPTY, WIDTH, Target
from aqr._methods.aqfs.selectors.average.sampler.noise import Noise
from aqr._methods.aqfs.selectors.average.sampler.space import Kernel, Space
from aqr._support.arrays import Bools, Floats, Ints
from aqr._support.threads import Team

N_CHAINS = 4
_N_SCOUTS = 2  # the chains of a short run
_SHORT_RUN = 4  # sweeps
_SHORTLIST, _NEGLIGIBLE = 256, 1e-5
_LARGE_CELLS = 2_500_000
_MANY_ROWS = 1000  # beyond these, only ripples with clear evidence are fitted
_RIPPLED = 0.1  # with fewer, those of every candidate that is this likely
_RIPPLE_EVIDENCE, _MOST_RIPPLED = 5.0, 12  # nats, and terms that are tried


@dataclass(eq=False)
class Workshop:
    """What every search of one call shares."""

    pool: Pool
    weights: Floats  # the user's, averaging 1
    clusters: Ints | None
    rng: np.random.Generator
    team: Team
    tick: Callable[[], None]

    @cached_property
    def columns(self) -> Floats:
        """Every candidate's, of shape (rows, 3, candidates)."""
        return self.pool.slot_columns()

    def noise_of(self, errors: Floats, precisions: Floats | float = 1, worth: float = 1) -> Noise:
        noise = Noise.learn(self.weights * precisions, self.clusters, errors)
        noise.worth = worth / float(np.square(self.weights).mean())  # Kish's, for uneven weights
        return noise

    def make_room(self) -> None:
        if self.pool.values.size > _LARGE_CELLS:
            del self.columns


class Sample(NamedTuple):
    """Draws from the posterior, chain after chain."""

    models: list[Model]
    ratios: Floats
    chances: Floats  # each candidate's, of being in the model
    n_chains: int

    def candidates(self) -> list[int]:
        return sorted({candidate for model in self.models for candidate, _ in model})

    def held(self) -> tuple[Ints, Bools]:
        """Return the candidates that were ever drawn, and which of them each draw holds."""
        candidates = self.candidates()
        place = {candidate: k for k, candidate in enumerate(candidates)}
        held = np.zeros((len(self.models), len(candidates)), bool)
        for row, model in zip(held, self.models, strict=True):
            row[[place[candidate] for candidate, _ in model]] = True
        return np.array(candidates, np.intp), held

    def thinned(self, most: int) -> "Sample":
        step = -(-len(self.models) // most)
        return self._replace(models=self.models[::step], ratios=self.ratios[::step])


def most_terms(pool: Pool) -> int:
    room = len(pool.values) - len(pool.kept)
    return max(1, min(pool.count, room // 3, 20 if room < 1000 else 40))


class ModelSearch:
    """The response and its noise may change between runs; the chains carry on."""

    def __init__(self, shop: Workshop, kernel: Kernel | None, favour: Floats | None = None) -> None:
        self._shop, self._kernel, pool = shop, kernel, shop.pool
        self.favour(favour)
        self._starts = [empty_start(self._prior, chain) for chain in range(N_CHAINS)]
        self._promise = np.zeros(pool.count)
        self._blocks: dict[int, int] = {}  # the wide terms that are in the model, with their forms
        self._block_chances: dict[int, float] = {}
        self._ripples: dict[int, Floats] = {}
        self._chains: list[Chain] = []
        self._among = np.arange(pool.count)

    def favour(self, chances: Floats | None) -> None:
        """Set the prior. Candidates with these chances of mattering elsewhere get up to half."""
        pool, weights = self._shop.pool, self._shop.weights
        prior = np.full(pool.count, 1 / pool.total)
        if chances is not None:
            share = min(chances.sum(), 1) / 2
            prior = (1 - share) * prior + share * chances / max(chances.sum(), 1e-300)
        curved = np.append(np.where(pool.is_linear, 0, 0.5), np.ones(len(pool.places)))
        trust = np.ones(pool.count)
        if np.ptp(weights):
            # Weights need not be precisions, so a column that varies in heavy rows gains by chance.
            columns = self._shop.columns
            moments = [
                np.einsum("i,iaj,iaj->j", w, columns, columns) for w in (weights, weights**2)
            ]
            trust = np.minimum(1, np.square(weights).mean() * moments[0] / (moments[1] + 1e-300))
        n_slots = most_terms(pool)
        self._prior = Prior(
            prior, curved, trust, background_ratios(len(weights)), n_slots, n_slots >= pool.total
        )

    def scout(self, y: Floats, noise: Noise, n_rounds: int) -> Sample:
        """Make short runs: in each round one sweep over all candidates, and some over the best."""
        pool, target = self._shop.pool, self._target(y, noise, None)
        n_chains = 1 if self._kernel is None else _N_SCOUTS
        for _ in range(n_rounds):
            self._run(target, np.arange(pool.count), n_chains, 0, 1)
            latest = np.mean([chain.chances for chain in self._chains], axis=0)
            self._promise += (latest - self._promise) * (0.4 if self._promise.any() else 1)
            among = self._shortlist()
            self._run(narrowed(target, among), among, n_chains, 1, _SHORT_RUN)
        self._try_blocks(y, noise)
        return self._sample()

    def draw(self, y: Floats, noise: Noise, n_draws: int) -> Sample:
        """Make the long run. Half of its chains start from nothing."""
        among, n_sweeps = self._shortlist(), -(-n_draws // N_CHAINS)
        self._run(self._target(y, noise, among), among, N_CHAINS, max(5, n_sweeps // 6), n_sweeps)
        return self._sample()

    @property
    def rippled(self) -> list[int]:
        """The candidates whose curves clearly have more turns than a slot can give them."""
        return list(self._ripples)

    def finish(self, sample: Sample) -> list[int]:
        """Let go of what is large. Return the candidates that deserve a finer curve."""
        self._kernel, self._chains = None, []
        if len(self._shop.weights) > _MANY_ROWS:
            return self.rippled
        return np.flatnonzero(sample.chances >= _RIPPLED).tolist()

    def _shortlist(self) -> Ints:
        promise = self._promise.copy()
        for start in self._starts:
            promise[start.terms[start.terms != EMPTY]] = np.inf
        most = np.clip(_LARGE_CELLS // len(self._shop.weights), _SHORTLIST // 2, _SHORTLIST)
        size = min(most, max(np.count_nonzero(promise > _NEGLIGIBLE), 32))
        return np.sort(np.argsort(-promise, kind="stable")[:size])

    def draw_more(self) -> Sample:
        """Run the chains for twice as long again, and keep only the new draws."""
        n_sweeps = 2 * len(self._chains[0].draws)
        for chain in self._chains:
            chain.forget()
        run_chains(self._chains, n_sweeps, self._shop.team, self._shop.tick)
        return self._sample()

    def _space(self, noise: Noise, extra: list[Floats]) -> Space:
        pool = self._shop.pool
        fixed = np.hstack([pool.constant, pool.standardised(pool.kept), *extra])
        return Space(self._kernel, noise, fixed)

    def _target(self, y: Floats, noise: Noise, among: Ints | None) -> Target:
        shop, pool = self._shop, self._shop.pool
        self._chains = []
        space = self._space(noise, [*map(pool.block, self._blocks), *self._ripples.values()])
        columns = (shop.columns if among is None else shop.columns.take(among, axis=2)).reshape(
            len(y), -1
        )
        is_white = not noise.shared and (noise.weights == 1).all()
        is_plain = is_white and self._kernel is None and space.dof == len(y) - 1
        if is_plain and (among is None or len(y) < 2 * columns.shape[1]):
            response, eigenvalues = (y - y.mean())[:, None], np.zeros(len(y))  # already centred
        else:
            (columns, response), eigenvalues = space.rotate(columns, y[:, None])
        among = np.arange(pool.count) if among is None else among
        prior = self._prior.take(among)
        prior.chances[np.isin(among, pool.wide)] = 0
        if shop.clusters is not None:
            prior.trust[:] /= space.excess_variances(shop.columns[:, 0, among], y)
        return make_target(columns, response[:, 0], eigenvalues, space.evidence_dof, prior)

    def _run(self, target: Target, among: Ints, n_chains: int, burn: int, n_sweeps: int) -> None:
        shop, self._chains = self._shop, []
        for start, rng in zip(self._starts, shop.rng.spawn(n_chains), strict=False):
            terms = np.where(start.terms == EMPTY, EMPTY, among.searchsorted(start.terms))
            self._chains.append(Chain(target, start._replace(terms=terms), rng))
        self._among = among
        run_chains(self._chains, burn, shop.team, shop.tick)
        for chain in self._chains:
            chain.forget()
        run_chains(self._chains, n_sweeps, shop.team, shop.tick)
        self._starts[:n_chains] = [self._in_pool(chain.draws[-1]) for chain in self._chains]

    def _in_pool(self, draw: Draw) -> Draw:
        return draw._replace(terms=np.where(draw.terms == EMPTY, EMPTY, self._among[draw.terms]))

    def _sample(self) -> Sample:
        draws = [self._in_pool(draw) for chain in self._chains for draw in chain.draws]
        chances = self._promise.copy()
        chances[self._among] = np.mean([chain.chances for chain in self._chains], axis=0)
        chances[list(self._block_chances)] = list(self._block_chances.values())
        return Sample(
            [(*draw.filled(), *self._blocks.items()) for draw in draws],
            self._prior.ratios[[draw.ratio for draw in draws]],
            np.minimum(chances, 1),
            len(self._chains),
        )

    def _try_blocks(self, y: Floats, noise: Noise) -> None:
        """Test what has no place in a slot, beside the latest model, and fix what passes in it.

        That is each wide factor, and the ripples of each term: were they left over, a stand-in
        would be drawn to mend them.
        """
        pool, latest = self._shop.pool, self._starts[0]
        model, ratio = latest.filled(), self._prior.ratios[[latest.ratio]]
        chances = self._sample().chances
        largest = sorted(model, key=lambda term: -term[1])[:_MOST_RIPPLED]
        strong = [j for j, _ in largest if chances[j] > 0.3]
        terms = pool.expand([j for j, _ in model], strong)
        if not (pool.wide or terms.expansion.knots):
            return
        space = self._space(noise, [])
        columns = pool.expand([j for j, _ in model]).scaled(model)[:, len(pool.kept) :]
        room = (space.dof - WIDTH * len(model)) // 2

        def weigh(block: Floats, sizes: Floats, prior: Floats) -> tuple[float, int]:
            gains = space.log_gains(columns, block, y, ratio[0], sizes) + np.log(prior)
            return float(np.logaddexp.reduce(gains)), int(gains.argmax())

        self._blocks, self._block_chances, self._ripples = {}, {}, {}
        first = {j: weigh(pool.block(j), SIZES, SIZE_PRIOR) for j in pool.wide}
        for j in sorted(first, key=lambda j: -first[j][0]):
            block = pool.block(j)
            evidence, size = weigh(block, SIZES, SIZE_PRIOR) if self._blocks else first[j]
            moments = [(w @ np.square(block)).sum() for w in self._shop.weights ** [[1], [2]]]
            evidence *= min(1, np.square(self._shop.weights).mean() * moments[0] / moments[1])
            odds = evidence + np.log(self._prior.chances[j] * min(2, self._prior.n_slots / 2))
            self._block_chances[j] = float(np.exp(-np.logaddexp(0, -odds)))
            if odds > 0 and block.shape[1] < space.dof - 3:
                self._blocks[j], room = 2 * size + 1, room - block.shape[1]
                columns = np.hstack([columns, block * np.sqrt(SIZES[size])])
        for j in terms.expansion.knots:
            own, ripples = np.split(terms.columns[:, terms.where[j]], [WIDTH], axis=1)
            ripples = ripples - ripples.mean(axis=0)
            ripples -= own @ (own.T @ ripples) / len(y)
            evidence, size = weigh(ripples, SIZES / 10, SIZE_PRIOR)
            if evidence > _RIPPLE_EVIDENCE and ripples.shape[1] < room // 4:
                # Flat priors on all the ripples would leave the term itself nothing to explain.
                scaled = ripples * np.sqrt(SIZES[size] / 10)
                self._ripples[j] = scaled @ space.ridge(columns, scaled, y, ratio[0])[:, None]
                columns = np.hstack([columns, scaled])
