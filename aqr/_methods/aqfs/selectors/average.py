"""`aqfs(select="average")`: average over models once, and report the findings at each tau."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from aqr._formula import Design
from aqr._methods.aqfs.selection import Search, Selection
from aqr._methods.aqfs.selectors.averaged import AveragedSelection
from aqr._methods.average.base import Finding
from aqr._methods.average.inputs import make_variables
from aqr._methods.average.model import AveragedModel
from aqr._methods.average.posterior import Posterior, average, with_repeats_clustered
from aqr._methods.average.search.groups import LEVEL, LIKELY, Group
from aqr._methods.average.search.scores import PILE
from aqr._methods.average.shortlist import choose_candidates
from aqr._model.additive import AdditiveFit
from aqr._path.screening import Screening
from aqr._support.arrays import Floats
from aqr._support.blas import one_blas_thread
from aqr._support.progress import Progress

DEFAULT_DRAWS = 160
_CLEARLY_BENT = 2.0  # standard deviations of the bowl's or the S's coefficient


def select_by_averaging(screening: Screening, search: Search) -> Selection:
    if screening.ending == "exact" and not screening.n_steps:
        return AveragedSelection(
            screening.fit(0), None, screening.names, np.zeros(len(screening.names))
        )
    with one_blas_thread():  # BLAS's own threads would round differently for each number of them
        if "average" not in search.shared:
            search.shared["average"] = _Run(search, screening.n_candidates, screening.seed)
        return search.shared["average"].at(screening)


class _Run:
    """One average, which serves every tau."""

    def __init__(self, search: Search, n_candidates: int, seed: int) -> None:
        problem = self._problem = search.problem
        self._n_draws = search.draws or DEFAULT_DRAWS
        chosen, unbiased = choose_candidates(problem, search.scorer)
        with Progress("Averaging", None, search.progress) as bar:
            variables, self._standardiser, self._inputs, self._candidates = make_variables(
                problem, chosen, unbiased, n_candidates
            )
            self._observations = with_repeats_clustered(problem.observations, variables)
            self._posterior = average(
                variables, self._observations, self._n_draws, seed, bar.advance
            )

    @cached_property
    def _kept_alone(self) -> Posterior:
        return self._posterior.kept_alone(self._observations)

    def at(self, screening: Screening) -> AveragedSelection:
        tau, problem, posterior = screening.tau, self._problem, self._posterior
        model = AveragedModel(
            problem.design([]), tau, self._inputs, posterior, self._standardiser, self._candidates
        )
        held_out, constant = model._held_out_quantiles, self._observations.quantile(tau)
        gains = self._gain(held_out, constant, tau)
        is_flat = bool(
            gains[0] <= 0 and np.mean(problem.y == constant) >= PILE + 1 / problem.n_rows
        )

        likely = [] if is_flat else model._groups_at(LIKELY)
        found = [pair for pair in likely if pair[1] >= LEVEL]
        found.sort(key=lambda pair: -self._size(pair[0]))
        groups = [group for group, _ in found]
        idle = [g for g in posterior.groups if g.probability >= LEVEL and g not in groups]
        near = [pair for pair in likely if pair[0].probability < LEVEL]
        fit = AdditiveFit(
            self._design(groups, tau), tau, "", screening.data_notes, bool(found), screening.seed,
            _solver=screening.solver,
        )  # fmt: skip
        runner_up: Finding | None = model._finding(*max(near, key=lambda p: p[1])) if near else None
        over_kept: tuple[float, ...] = ()
        if screening.n_kept:
            over_kept = self._gain(held_out, self._kept_alone.predictor.held_out(tau), tau)
        return AveragedSelection(
            fit=fit,
            model=replace(model, _design=fit._design),
            names=problem.names,
            chances=model._inclusion(len(problem.names)) * (not is_flat),
            findings=[model._finding(*pair) for pair in found],
            idle=[model._names[group.lead] for group in idle],
            runner_up=runner_up,
            disputed=[model._names[g.lead] for g in posterior.groups if g.is_unsteady],
            gains=gains,
            n_draws=self._n_draws,
            n_pooled=int(np.count_nonzero(self._candidates >= 0)),
            is_full=posterior.is_full,
            left_out=held_out,
            gains_over_kept=over_kept,
            n_repeats=problem.observations.units.count - self._observations.units.count,
            is_flat=is_flat,
        )

    def _size(self, group: Group) -> float:
        """Return that of its largest effect on any quantile, so that every tau has one order."""
        return float(np.square(self._posterior.effect(group.lead).curve.mean()).sum(axis=0).max())

    def _design(self, groups: list[Group], tau: float) -> Design:
        """Return the design on the leads. Each is a line unless its effect clearly bends."""
        problem, leads = self._problem, self._candidates[[group.lead for group in groups]].tolist()
        sizes: list[int | None] = []
        for group, lead in zip(groups, leads, strict=True):
            means, variances = self._posterior.effect(group.lead).coefficients(tau)
            is_bent = (np.abs(means) > _CLEARLY_BENT * np.sqrt(variances))[1:].any()
            size = problem._given_spline_df or (max(3, problem.spline_df) if is_bent else 1)
            sizes.append(size if problem.candidates.resizable(lead) else None)
        return problem.design(leads, sizes)

    def _gain(self, predicted: Floats, rival: Floats | float, tau: float) -> tuple[float, float]:
        """Return the share of a rival's loss that is saved, and its standard error."""
        observations = self._observations
        own, other = (
            observations.weights * observations.row_losses(p, tau) for p in (predicted, rival)
        )
        total = max(float(other.sum()), 1e-300)
        gain = float((other - own).sum()) / total
        influences = observations.units.sums((1 - gain) * other - own)
        return gain, float(np.linalg.norm(influences / total))
