"""Each variable's effect at any tau, in the model that holds the leads of the likely groups."""

from dataclasses import dataclass, replace
from functools import cached_property
from statistics import NormalDist

import numpy as np

from aqr._engine.observations import Observations
from aqr._methods.average import priors
from aqr._methods.average.covariance import Covariance, Noise
from aqr._methods.average.fit.profiles import Mixture, Profile, Term, fit_profiles, interpolation
from aqr._methods.average.fit.regression import average_fit
from aqr._methods.average.kernels import over_all
from aqr._methods.average.search.sampler import Models
from aqr._methods.average.variables import WIDTH, Variables
from aqr._storage import stored
from aqr._support.arrays import Array, Floats, Ints

_TYPICAL_DEVIATION = 0.4  # of a term that was never drawn


@stored("shift")
@dataclass(frozen=True, eq=False, repr=False)
class Shift:
    """What a variable adds to the centre: the coefficients of its basis."""

    variable: int
    means: Floats
    variances: Floats
    varying: Ints  # the columns whose coefficients may change with tau
    lengths: Floats  # their standard deviations
    inflation: Floats  # of their variances by the rest of the model, which a profile takes as known

    def columns(self, variables: Variables, new: Array | None = None) -> Floats:
        own = None if new is None else new[variables.places(self.variable)]
        return variables.basis(self.variable, own)[self.varying] / self.lengths[:, None]

    def term(self, variables: Variables) -> Term:
        is_optional = (self.varying > 0) & variables.is_curved[self.variable]
        return Term(self.columns(variables), self.means[self.varying] * self.lengths, is_optional)


@stored("effect")
@dataclass(frozen=True, eq=False, repr=False)
class Effect:
    shift: Shift
    profile: Profile

    @cached_property
    def curve(self) -> Mixture:
        return self.profile.posterior(priors.ANY_CURVE)

    @cached_property
    def _patterns(self) -> Mixture:
        """Errors in the other terms' shifts pass into this one's, alike at every level."""
        covariances = self.profile.covariances
        passed = (self.shift.inflation - 1) / np.linalg.inv(covariances).sum(axis=(1, 2))
        widened = replace(self.profile, covariances=covariances + passed[:, None, None])
        return widened.posterior(priors.EVERY_PATTERN)

    def _level(self, tau: float) -> Floats:
        return interpolation(self.profile.grid, NormalDist().inv_cdf(tau))

    def chance_of_acting(self, tau: float, only_shifts: float) -> float:
        return self._patterns.chance_of_acting(self._level(tau), only_shifts)

    def coefficients(self, tau: float) -> tuple[Floats, Floats]:
        """Return the means and the variances of those of the variable's basis."""
        shift, (of_varying, variances_of_varying) = self.shift, self.curve.moments(self._level(tau))
        # The finer waves are fitted only to the centre, so they fade where the effect does.
        ratio = np.linalg.norm(of_varying) / (np.linalg.norm(shift.means[:WIDTH]) + 1e-300)
        means, variances = min(2 * ratio, 1) * shift.means, shift.variances.copy()
        means[shift.varying] = of_varying / shift.lengths
        variances[shift.varying] = variances_of_varying * shift.inflation / shift.lengths**2
        return means, variances


def prior_deviations(variables: Variables, models: Models, members: list[int]) -> Floats:
    """Return those of the lead's columns: their medians in the models that hold a member."""
    lead, (terms, deviations) = members[0], models.deviations(0)
    blocks, owners = np.divmod(terms, variables.count)
    own = np.zeros((len(deviations), variables.n_blocks[lead], WIDTH))
    for k in np.flatnonzero(np.isin(owners, members) & (blocks < own.shape[1])):
        own[:, blocks[k]] = np.maximum(own[:, blocks[k]], deviations[:, WIDTH * k :][:, :WIDTH])
    own = own.reshape(len(own), -1)
    held = own if variables.is_kept[lead] else own[own.any(axis=1)]
    medians = np.median(held, axis=0) if len(held) else np.zeros(own.shape[1])
    first = priors.FLAT**0.5 if variables.is_kept[lead] else max(medians.max(), _TYPICAL_DEVIATION)
    medians[: 1 if variables.is_curved[lead] else None] = first
    return medians


@stored("lead model")
@dataclass(frozen=True, eq=False, repr=False)
class LeadModel:
    """Some variables and the background, fitted first for the centre and then at each level."""

    variables: Variables
    observations: Observations  # on the model's scale
    response: Floats  # the working one, whose errors are bounded
    noise: Noise
    ratio: float  # of the background
    deviations: dict[int, Floats]  # each variable's prior ones

    @cached_property
    def _covariance(self) -> Covariance:
        kernel, values = over_all(self.variables, "linear"), self.variables.values
        return Covariance(self.noise, kernel.factorised(values).features if self.ratio else None)

    def using(self, covariance: Covariance) -> "LeadModel":
        """Return a copy that holds this large decomposition, so that the result does not."""
        copy = replace(self)
        vars(copy)["_covariance"] = covariance
        return copy

    def shifts(self) -> tuple[float, list[Shift], Floats]:
        """Return the centre's intercept and shifts, and its held-out value at each row."""
        variables = self.variables
        bases = [variables.basis(j) for j in self.deviations]
        deviations = np.concatenate([[priors.FLAT**0.5], *self.deviations.values()])
        columns = np.vstack([np.ones(variables.n_rows), *bases])[deviations > 0]
        fit = average_fit(
            self._covariance, columns, deviations[None, deviations > 0], np.array([self.ratio]),
            self.response[None],
        )  # fmt: skip
        relative = fit.variances * np.square(self.noise.whiten(columns)).sum(axis=1)
        moments, shifts, start = np.zeros((3, len(deviations))), [], 1
        moments[:, deviations > 0] = fit.coefficients, fit.variances, relative / relative[0]
        for j, basis in zip(self.deviations, bases, strict=True):
            lengths = basis[: WIDTH if variables.is_curved[j] else None].std(axis=1)
            varying = np.flatnonzero(lengths > 1e-6)
            means, variances, inflation = moments[:, start : start + len(basis)]
            inflation = np.maximum(inflation[varying], 1)
            shifts.append(Shift(j, means, variances, varying, lengths[varying], inflation))
            start += len(basis)
        return fit.coefficients[0], shifts, self.response - fit.errors[0]

    def effects(self) -> dict[int, Effect]:
        _, shifts, centres = self.shifts()
        errors = self.observations.with_response(self.observations.y - centres)
        profiles = fit_profiles(
            errors, [shift.term(self.variables) for shift in shifts], priors.ANY_CURVE
        )[0]
        return {s.variable: Effect(s, p) for s, p in zip(shifts, profiles, strict=True)}

    def effect_of(self, variable: int, in_place_of: int | None) -> Effect:
        """Return the effect that another variable would have, if it were in the model."""
        deviations = {j: own for j, own in self.deviations.items() if j != in_place_of}
        own = np.full(WIDTH * self.variables.n_blocks[variable], _TYPICAL_DEVIATION)
        if in_place_of is not None:
            own[:] = self.deviations[in_place_of][0]
        own[WIDTH:] *= not self.variables.is_curved[variable]
        other = replace(self, deviations=deviations | {variable: own})
        return other.using(self._covariance).effects()[variable]
