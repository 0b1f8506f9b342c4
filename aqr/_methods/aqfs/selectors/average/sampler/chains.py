"""The priors, and the chains that draw models from the posterior."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from aqr._methods.aqfs.selectors.average.sampler.gibbs import EMPTY, WIDTH, State, Target, sweep
from aqr._support.arrays import Floats, Ints
from aqr._support.threads import Team

# A term's variance over the noise's. The last is for a response with almost no noise.
SIZES = np.array([0.15, 0.7, 4, 40, 5000])
SIZE_PRIOR = np.array([0.35, 0.35, 0.22, 0.07, 0.01])
LINE, CURVE = np.array([1.0, 0, 0]), np.array([0.55, 0.33, 0.12])
# A form is a size and a shape: the even ones are lines, and the odd ones curves.
VARIANCES = (SIZES[:, None, None] * np.array([LINE, CURVE])).reshape(-1, WIDTH)
_RATIO_INTERVAL = 2  # sweeps


def background_ratios(n_rows: int) -> Floats:
    """Return the background's possible variances over the noise's: more for a long table."""
    exponents = np.arange(-1, 5.6, 0.5) if n_rows < 1000 else np.arange(-3, 5.6, 0.25)
    return np.append(0, 10**exponents)


class Draw(NamedTuple):
    """A model: each slot's candidate and form, and the position of the background's ratio."""

    terms: Ints
    forms: Ints
    ratio: int

    def filled(self) -> list[tuple[int, int]]:
        pairs = zip(self.terms.tolist(), self.forms.tolist(), strict=True)
        return sorted(pair for pair in pairs if pair[0] != EMPTY)


class Prior(NamedTuple):
    chances: Floats  # that a term is each candidate
    curved: Floats  # that each candidate's term is a curve
    trust: Floats
    ratios: Floats  # the first, 0, has half of the prior
    n_slots: int
    holds_all: bool  # whether there is a slot for every candidate

    def take(self, candidates: Ints) -> "Prior":
        chances, curved, trust = (values[candidates] for values in self[:3])
        return self._replace(chances=chances, curved=curved, trust=trust)

    def slot_odds(self) -> Floats:
        """The number of terms is beta-binomial: about three, with a long tail."""
        filled = np.arange(self.n_slots + 1)
        reluctance = 1.0 if self.holds_all else max(1.0, self.n_slots / 4)
        return (filled + 0.7) / (np.maximum(self.n_slots - 1 - filled, 0) + reluctance)


def make_target(columns: Floats, y: Floats, eigenvalues: Floats, dof: int, prior: Prior) -> Target:
    n_ratios = len(prior.ratios) if eigenvalues.any() else 1
    shapes = np.array([1 - prior.curved, prior.curved]) * prior.chances
    return Target(
        np.ascontiguousarray(columns), y / max(np.abs(y).max(), 1e-300), eigenvalues, dof,
        prior.ratios[:n_ratios], np.log([max(n_ratios - 1, 1)] + [1] * (n_ratios - 1)), VARIANCES,
        (SIZE_PRIOR[:, None, None] * shapes).reshape(len(VARIANCES), -1), prior.slot_odds(),
        prior.trust,
    )  # fmt: skip


def narrowed(target: Target, among: Ints) -> Target:
    """Return the same posterior, given that no other candidate is in the model."""
    places = (among + len(target.trust) * np.arange(WIDTH)[:, None]).ravel()
    return target._replace(
        columns=target.columns.take(places, axis=1),
        form_prior=target.form_prior.take(among, axis=1),
        trust=target.trust[among],
    )


def empty_start(prior: Prior, chain: int) -> Draw:
    """Half of the chains start with a background, so that they can disagree about it."""
    ratio = int(prior.ratios.searchsorted(3)) if chain % 2 else 0
    return Draw(np.full(prior.n_slots, EMPTY), np.zeros(prior.n_slots, np.intp), ratio)


class Chain:
    def __init__(self, target: Target, start: Draw, rng: np.random.Generator) -> None:
        p, n_slots = len(target.trust), len(start.terms)
        ratio = np.array([min(start.ratio, len(target.ratios) - 1), -1], np.intp)
        self._state = State(
            start.terms.astype(np.intp), start.forms.copy(), ratio,
            np.empty((WIDTH * n_slots, WIDTH * p)), np.empty((9, p)), np.zeros(p),
        )  # fmt: skip
        self._target, self._rng, self._n_sweeps = target, rng, 0
        self.draws: list[Draw] = []

    @property
    def chances(self) -> Floats:
        """Each candidate's chance of being in the model, steadier than its share of the draws."""
        return self._state.chances / len(self.draws)

    def step(self) -> None:
        state, uniforms = self._state, self._rng.random(len(self._state.terms) + 1)
        sweep(self._target, state, uniforms, self._n_sweeps % _RATIO_INTERVAL == 0)
        self.draws.append(Draw(state.terms.copy(), state.forms.copy(), int(state.ratio[0])))
        self._n_sweeps += 1

    def forget(self) -> None:
        self.draws.clear()
        self._state.chances[:] = 0


def run_chains(
    chains: Sequence[Chain], n_sweeps: int, team: Team, tick: Callable[[], None]
) -> None:
    stopped = False

    def run(chain: Chain) -> None:
        nonlocal stopped
        try:
            for _ in range(n_sweeps):
                if stopped:
                    return
                chain.step()
                tick()
        except BaseException:  # after Ctrl-C, the other threads end within a sweep
            stopped = True
            raise

    team.run(run, chains)
