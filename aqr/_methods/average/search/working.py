"""The working responses that terms are drawn against, and the posterior that they give."""

from dataclasses import replace
from functools import partial

import numpy as np

from aqr._engine.observations import Observations
from aqr._methods.average import priors
from aqr._methods.average.covariance import Covariance, Noise
from aqr._methods.average.fit.regression import Fit, average_fit
from aqr._methods.average.kernels import over_all, team_for
from aqr._methods.average.search import scores
from aqr._methods.average.search.evidence import Regressions
from aqr._methods.average.search.sampler import NONE, Entry, Models, Target
from aqr._methods.average.variables import Variables, in_runs, row_products
from aqr._support.arrays import Array, Floats, Ints

_FEWEST_ROWS = 16  # that must carry a column, for it to change the errors' shape
_MOST_KURTOSIS = 15.0
_T_MARGIN = 10.0  # about half the chi-squared of a finding
_LEAST_SLOPE = 0.7  # of the spread's score in the log spread; ties can make it seem flat
_SPREAD_RANGE = 3.0  # how far from its mean, as a ratio, the spread sets a row's precision


def _carriers(columns: Array) -> Array:
    """Return how many rows carry each column: for a rare 0/1 column, about its number of ones."""
    squares = np.square(columns)
    return np.einsum("...i->...", squares) ** 2 / (row_products(squares, squares) + 1e-30)


class WorkingResponses:
    """`response` is the held-out centre plus the location's score, as in robust regression.

    `noise` gives less precision to the rows where the spread is wide. The shape's responses are
    likewise that spread's fit plus the scores of what it leaves, so all their rows vary alike.
    """

    def __init__(self, variables: Variables, observations: Observations) -> None:
        self._variables, self._observations = variables, observations
        self.team = team_for(variables)
        # If a model can hold every candidate, a background would only hide them.
        self.has_background = variables.n_candidates > priors.most_terms(variables.n_rows)
        kernel = over_all(variables, "linear")
        self.linear = self.team.start(partial(kernel.factorised, variables.values))
        self.fixed, self._scales = variables.fixed(), scores.possible_scales(observations)
        self.scale, ones = self._scales[0], np.ones(variables.n_rows)
        self._take_scores(self.scale.forward(observations.y), ones, ones)
        self._decompose()

    def _take_scores(self, errors: Floats, inflation: Floats, spreads: Floats) -> None:
        observations = self._observations
        steps = scores.location_score(observations.with_response(errors / inflation / spreads))
        self._steps = steps * inflation * spreads
        self.response = self.scale.forward(observations.y) - errors + self._steps
        precisions = spreads**-2 / np.mean(spreads**-2)
        self.noise = Noise.learn(observations.with_response(self._steps), precisions)
        own, self._slopes = scores.shape_scores(
            observations.with_response(errors / inflation / spreads), steps, observations.y
        )
        self._shape_scores = own + np.outer(self._slopes, np.log(spreads))
        noise = Noise.learn(observations.with_response(own[0]))
        # The normal model overstates the evidence of a score that only a few rows carry.
        most = _MOST_KURTOSIS * _carriers(steps - np.median(steps)) / len(steps)
        self.noise, noise = (
            replace(own, effective_share=min(own.effective_share, float(most)))
            for own in (self.noise, noise)
        )
        self._shape = Covariance(noise, None, self.fixed[:1])

    def _decompose(self) -> None:
        """Another core adds the background to the location's covariance, during the next scan."""
        plain = self._location = Covariance(self.noise, None, self.fixed)
        linear, fixed = self.linear if self.has_background else None, self.fixed
        self._with_background = self.team.start(
            lambda: Covariance(plain.noise, linear().features, fixed) if linear else plain
        )

    def _fit(self, models: Models, score: int, responses: Floats) -> Fit:
        terms, deviations = models.deviations(score)
        columns = self._variables.columns(terms, for_shape=score > 0)
        covariance = self._shape if score else self._with_background()
        ratios = priors.BACKGROUND_RATIOS[models.ratios * (not score)]
        columns = columns.reshape(-1, responses.shape[1])
        return average_fit(covariance, columns, deviations, ratios, responses)

    def renew(self, models: Models) -> None:
        """Choose the scale and the spreads by these models' held-out errors, and score those."""
        observations, y = self._observations, self._observations.y
        # The fit is to the working response, so that no wild row spoils the others' errors.
        highest = np.inf if observations.is_censored else y.max()
        tamed = np.clip(self.scale.back(self.response), y.min(), highest)
        responses = np.array([scale.forward(tamed) for scale in self._scales])
        responses[self._scales.index(self.scale)] = self.response
        fit = self._fit(models, 0, np.vstack([self.response, responses]))
        errors = np.array([scale.forward(y) for scale in self._scales]) - responses + fit.errors[1:]
        spreads = [np.ones(len(y))]
        if (models.forms[:, 1] != NONE).any(axis=1).mean() > 0.5:
            score = self._shape_scores[:1]
            fitted = (score - self._fit(models, 1, score).errors)[0]
            fitted = (fitted - fitted.mean()) / max(self._slopes[0], _LEAST_SLOPE)
            spreads.append(np.clip(np.exp(fitted), 1 / _SPREAD_RANGE, _SPREAD_RANGE))
        likelihoods = [
            scores.scale_log_likelihoods(self._scales, errors, own * fit.inflation, observations)
            for own in spreads
        ]
        which, best = divmod(int(np.argmax(likelihoods)), len(self._scales))
        self.scale = self._scales[best]
        self._take_scores(errors[best], fit.inflation, spreads[which])
        if not self.noise.equals(self._location.noise):
            self._decompose()

    def target(self, terms: Ints, n_first: int, ratios: Ints, dtype: type = float) -> Target:
        """Return the posterior among these terms, for models that hold only the first few."""
        variables, values = self._variables, priors.BACKGROUND_RATIOS[ratios]
        owners = terms % variables.count
        may_be_line = variables.is_curved[owners] & (terms == owners)

        columns = self._white_columns(terms, True, np.float32)
        shape = Regressions.of(
            columns, n_first, self._shape_scores, self._shape, np.zeros(1), priors.SHAPE_SIZES,
            priors.SHAPE_LINE * may_be_line,
        )  # fmt: skip
        shape = self._penalised(shape, columns, self._shape.whiten(self._shape_scores))
        carriers = _carriers(columns[0])
        del columns

        columns = self._white_columns(terms, False, dtype)
        covariance = self._with_background() if values.any() else self._location
        location = Regressions.of(
            columns, n_first, self.response[None], covariance, values, priors.LOCATION_SIZES,
            priors.LOCATION_LINE * may_be_line,
        )  # fmt: skip
        location = self._penalised(location, columns, self._location.whiten(self._steps[None]))
        ratio_log_prior = priors.BACKGROUND_LOG_PRIOR[ratios]
        return Target(
            location, shape, ratio_log_prior - covariance.log_determinants(values) / 2,
            variables.term_log_odds(terms), carriers >= _FEWEST_ROWS,
            Entry.of(owners, variables.is_kept[owners], n_first, variables.n_candidates),
        )  # fmt: skip

    def _white_columns(self, terms: Ints, for_shape: bool, dtype: type) -> Array:
        """Return them as (width, terms, rows)."""
        variables = self._variables
        columns = variables.columns(terms, for_shape=for_shape, dtype=dtype).swapaxes(0, 1)
        if for_shape and variables.is_number[terms % variables.count].all():
            columns = columns[:-1]  # only a factor needs the last
        covariance = self._shape if for_shape else self._location
        if len(covariance.fixed) == 1 and covariance.noise.is_white:
            return columns  # they are centred already
        flat = columns.reshape(-1, variables.n_rows)
        for run in in_runs(*flat.shape):
            flat[run] = covariance.whiten(flat[run])
        return flat.reshape(columns.shape)

    def _penalised(self, regressions: Regressions, columns: Array, scores: Floats) -> Regressions:
        """Lower the prior of each term whose slopes vary more than the model supposes.

        Weights need not be precisions, and clusters may have slopes of their own.
        """
        observations = self._observations
        if observations.given_weights is None and not observations.is_clustered:
            return regressions
        lengths = row_products(columns, columns) + 1e-30
        effects = np.square(columns[0]) @ observations.relative_weights / lengths[0]
        if observations.is_clustered:
            count = observations.units.count
            for score in scores:  # in the direction that it takes, among each term's columns
                fitted = np.einsum("aj,aji->ji", columns @ score / lengths, columns)
                left = score - fitted
                sums = np.square(observations.units.sums((fitted * left).T)).sum(axis=0)
                expected = np.square(fitted).sum(axis=1) * np.square(left).mean(axis=1)
                observed = sums / (expected + 1e-30)
                effects = np.maximum(effects, observed - np.sqrt(2 / count))
            effects *= 1 + _T_MARGIN / count  # few clusters give a t statistic, not a normal one
        effects = np.maximum(effects * self.noise.effective_share, 1)
        penalties = priors.dependence_penalty(effects, self._variables.n_candidates)
        return regressions._replace(form_log_prior=regressions.form_log_prior - penalties)
