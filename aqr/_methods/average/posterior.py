"""Average over models: draw them, group their variables, and fit effects and predictions."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from aqr._engine.clusters import renumbered
from aqr._engine.observations import Observations
from aqr._methods.average import priors
from aqr._methods.average.fit.centre import Centre, Process, fit_centre
from aqr._methods.average.fit.effects import Effect, LeadModel, prior_deviations
from aqr._methods.average.fit.prediction import Predictor, fit_predictor
from aqr._methods.average.kernels import over_all
from aqr._methods.average.search.chains import Chains
from aqr._methods.average.search.groups import LEVEL, LIKELY, Group, find_groups
from aqr._methods.average.variables import Variables, in_runs
from aqr._storage import stored
from aqr._support.arrays import Floats

_FITTED_DRAWS, _FITTED_CELLS = 60, 40_000  # the draws that predictions average, and times the rows
_MOST_DRAWS = 8  # times those asked for: they are doubled while a finding is in doubt
_REPEATED = 0.05  # the share of the rows from which repeats are treated as such


@stored("posterior")
@dataclass(frozen=True, eq=False, repr=False)
class Posterior:
    """One serves every tau."""

    groups: list[Group]
    inclusion: Floats  # each variable's probability of being in the model
    lead_model: LeadModel
    effects: dict[int, Effect]  # of its variables, and of any others that have been asked for
    predictor: Predictor
    n_draws: int
    is_full: bool  # whether the models ran out of room

    def effect(self, variable: int) -> Effect:
        if variable not in self.effects:
            leads = [group.lead for group in self.groups if variable in group.members]
            replaced = next((j for j in leads if j in self.lead_model.deviations), None)
            self.effects[variable] = self.lead_model.effect_of(variable, replaced)
        return self.effects[variable]

    def chance_of_acting(self, group: Group, tau: float) -> float:
        """Return the chance that a group acts at tau, given that it is in the model."""
        return self.effect(group.lead).chance_of_acting(tau, 1 - group.changes_shape)

    def kept_alone(self, observations: Observations) -> "Posterior":
        """Return this posterior, predicting from the kept variables and no others."""
        model, variables = self.lead_model, self.lead_model.variables
        kept = {j: model.deviations[j] for j in variables.kept}
        intercept, shifts, held_out = replace(model, ratio=0.0, deviations=kept).shifts()
        terms = [j + variables.count * b for j in kept for b in range(variables.n_blocks[j])]
        of_fixed = np.pad([intercept], (0, len(variables.fixed()) - 1))
        centre = Centre(np.array(terms), np.hstack([of_fixed, *(s.means for s in shifts)]), [], [])
        scale = self.predictor.scale
        return replace(
            self, predictor=fit_predictor(variables, observations, scale, centre, held_out, shifts)
        )


def average(
    variables: Variables, observations: Observations, n_draws: int, seed: int,
    tick: Callable[[], None] = lambda: None,
) -> Posterior:  # fmt: skip
    """Average over the models of a response that varies."""
    chains = Chains(variables, observations, seed, tick)
    scale, response, noise = chains.working.scale, chains.working.response, chains.working.noise
    team, gaussian = chains.working.team, over_all(variables, "gaussian")
    # The sampler uses one core, so another decomposes the kernels that do not depend on its draws.
    processes = {
        "linear": team.start(partial(Process.of, chains.working.linear(), noise)),
        "gaussian": team.start(partial(Process.of_kernel, gaussian, variables, noise)),
    }
    sample = chains.draw(n_draws)
    groups = find_groups(sample, chains)
    while any(g.is_unsteady for g in groups) and len(sample.models.terms) < _MOST_DRAWS * n_draws:
        sample = sample.joined(chains.draw(len(sample.models.terms), burn_in=0))
        groups = find_groups(sample, chains)
    models = sample.models
    del chains

    likely = [group for group in groups if group.probability >= LIKELY]
    held = [[j] for j in variables.kept] + [group.members for group in likely]
    lead_model = LeadModel(
        variables, observations.with_response(scale.forward(observations.y)), response, noise,
        priors.BACKGROUND_RATIOS[int(np.median(models.ratios))],
        {members[0]: prior_deviations(variables, models, members) for members in held},
    )  # fmt: skip
    effects = lead_model.using(processes["linear"]().covariance).effects()

    findings = [group for group in groups if group.probability >= LEVEL and group.moves[0] > LIKELY]
    fitted = sample.thinned(int(np.clip(_FITTED_CELLS // variables.n_rows, 4, _FITTED_DRAWS)))
    centre, errors = fit_centre(variables, response, noise, processes, fitted, findings, team)
    tick()

    shaping = [
        *variables.kept,
        *(g.lead for g in likely if g.probability * g.changes_shape >= LEVEL),
    ]
    shifts = [effects[j].shift for j in shaping]
    predictor = fit_predictor(variables, observations, scale, centre, response - errors, shifts)
    room = models.terms.shape[1]
    is_full = bool(variables.count > room < models.sizes.mean() + 1)
    inclusion = sample.inclusion.mean(axis=0)
    return Posterior(groups, inclusion, lead_model, effects, predictor, len(models.terms), is_full)


def with_repeats_clustered(observations: Observations, variables: Variables) -> Observations:
    """Make a cluster of each row that was entered more than once, since its copy would predict it.

    The first copy takes the weight of all, so that they give the evidence of one.
    Rows that agree by chance, as among a few factors, are told by others that differ in y alone.
    """
    y, n = observations.y, observations.n_rows
    if observations.is_clustered or len(np.unique(y)) > (1 - _REPEATED) * n:
        return observations
    hashes, rng = np.zeros(n, np.uint64), np.random.default_rng(0)
    for run in in_runs(len(variables.values), n):
        bits = variables.values[run].view(np.uint32)
        hashes += (bits * rng.integers(2**63, size=(len(bits), 1), dtype=np.uint64)).sum(axis=0)
    alike = renumbered(hashes.view(np.intp))
    codes = renumbered(alike * n + np.unique(y, return_inverse=True)[1])
    if codes.max() >= (1 - _REPEATED) * n - 1 or alike.max() < (1 - _REPEATED) * codes.max():
        return observations
    weights, first = 1e-6 * observations.weights, np.unique(codes, return_index=True)[1]
    weights[first] = np.bincount(codes, observations.weights)
    return replace(observations, given_weights=weights, cluster_codes=codes)
