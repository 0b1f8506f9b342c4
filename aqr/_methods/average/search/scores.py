"""The three scores that terms are drawn against, and the scale of the response."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from aqr._engine.loss import robust_scale
from aqr._engine.observations import Observations
from aqr._engine.survival import Censoring
from aqr._storage import stored
from aqr._support.arrays import Floats

_HUBER_LIMITS, _SHAPE_LIMIT = (
    (3.5, 1.5, 0.75),
    2.5,
)  # robust deviations, beyond which errors score alike
_CLEARLY_LESS = 1.25
_LOG_MARGIN = 0.1  # in log likelihood, for each row
PILE = 0.1  # a share of the rows that have one value of the response
_WILD = 1000.0  # typical deviations, beyond which a response no longer sets the unit
_GAPS = (0.03, 0.15, 0.6, 2.5)  # between a logarithm's origin and the data, in deviations
_TAIL_DOF, _MODES = 5, (0.3, 0.4, 0.5, 0.6, 0.7)  # of the two-piece t by which scales are compared


@stored("averaging scale")
@dataclass(frozen=True)
class Scale:
    """The identity, or a shifted logarithm that draws in the upper (1) or the lower (-1) tail."""

    centre: float
    unit: float
    sign: int = 0
    origin: float = 0.0

    def forward(self, y: Floats) -> Floats:
        z = (y - self.centre) / self.unit
        return self.sign * np.log(self.sign * z - self.origin) if self.sign else z

    def back(self, z: Floats) -> Floats:
        if self.sign:
            z = self.sign * (np.exp(np.minimum(self.sign * z, 50)) + self.origin)
        return self.centre + self.unit * z

    def slope(self, z: Floats) -> Floats:
        """Return the slope of `back`."""
        return self.unit * np.exp(np.minimum(self.sign * z, 50))


def possible_scales(observations: Observations) -> list[Scale]:
    """Return the identity, and then the logarithms. None puts an upper bound on censored times."""
    y = observations.y
    centre = float(np.median(y))
    typical = robust_scale(y - centre)
    identity = Scale(centre, typical * float(np.clip((y - centre) / typical, -_WILD, _WILD).std()))
    z = identity.forward(y)
    return [identity] + [
        Scale(centre, identity.unit, sign, float((sign * z).min()) - gap)
        for sign in ((1,) if observations.is_censored else (1, -1))
        for gap in _GAPS
    ]


def scale_log_likelihoods(
    scales: list[Scale], errors: Floats, spreads: Floats, observations: Observations
) -> Floats:
    """Return the response's log likelihood on each scale, from (scales, rows) held-out errors.

    The errors may be skewed on any scale, so a logarithm gains only by making the effects additive
    or the spread even. It must gain much: on it, every shift changes the response's spread too, and
    can hide the variable that does.
    """
    weights = observations.relative_weights * observations.events
    likelihoods = []
    for scale, own in zip(scales, errors / spreads, strict=True):
        seen = np.sort(own[observations.events])
        modes = np.interp(np.multiply(_MODES, len(seen) - 1), np.arange(len(seen)), seen)[:, None]
        below = np.array([[deviation(gaps[gaps <= 0])] for gaps in seen - modes])
        above = np.array([[deviation(gaps[gaps >= 0])] for gaps in seen - modes])
        squares = np.square((own - modes) / np.where(own < modes, below, above))
        tails = (_TAIL_DOF + 1) / 2 * np.log1p(squares / _TAIL_DOF)
        slopes = spreads * scale.slope(scale.forward(observations.y))
        by_mode = -(np.log(below + above) + np.log(slopes) + tails) @ weights
        likelihoods.append(by_mode.max() * weights.sum() / (weights @ weights))
    likelihoods[0] += _LOG_MARGIN * weights.sum() ** 2 / (weights @ weights)
    return np.array(likelihoods)


def deviation(errors: Floats) -> float:
    """Return a robust standard deviation about zero, which ties in the response do not close."""
    sizes = np.sort(np.abs(errors))
    robust = max(sizes[3 * len(sizes) // 4] / 1.15, sizes[int(0.85 * len(sizes))] / 3)
    return float(robust if robust > 1e-9 else max(sizes.mean(), 1e-12))


class ErrorLaw(NamedTuple):
    """The distinct errors and their chances, by Kaplan and Meier if some are censored."""

    errors: Observations
    values: Floats
    chances: Floats

    @classmethod
    def of(cls, errors: Observations) -> "ErrorLaw":
        values, surviving, _ = Censoring(errors.y, errors.events).curves(errors.weights)
        return cls(errors, values, -np.diff(surviving[:-1], prepend=1, append=0))

    @property
    def levels(self) -> Floats:
        return np.cumsum(self.chances) - self.chances / 2

    def by_row(self, scores: Floats, shift: float = 0.0) -> Floats:
        """Return each row's value of a function of its error, after any shift of the errors.

        A censored row gets the mean over the larger errors (Buckley and James 1979).
        """
        at = self.errors.y + shift
        seen = np.interp(at, self.values, scores)
        if not self.errors.is_censored:
            return seen
        totals, chances = (np.cumsum(v[::-1])[::-1] for v in (self.chances * scores, self.chances))
        beyond = np.interp(at, self.values, totals / np.maximum(chances, 1e-300))
        return np.where(self.errors.events, seen, beyond)


def location_score(errors: Observations) -> Floats:
    """Return Huber's score of the errors over its slope: a robust Newton step from their centre.

    It is nearly the errors themselves, unless a tighter limit clearly gives a smaller variance.
    """
    law, weights = ErrorLaw.of(errors), errors.relative_weights / errors.n_rows
    median = errors.quantile(0.5)
    unit = deviation(errors.y - median)
    best, least = errors.y, np.inf
    for limit in _HUBER_LIMITS:
        scores = np.clip(law.values - median, -limit * unit, limit * unit)
        rise = law.by_row(scores, unit / 10) - law.by_row(scores, -unit / 10)
        steps = law.by_row(scores)
        level = float(weights @ steps)
        steps = (steps - level) / max(float(weights @ rise) / (unit / 5), 0.1)
        if (variance := float(weights @ np.square(steps))) < least / _CLEARLY_LESS:
            best, least = median + level + steps, variance
    return best


def shape_scores(errors: Observations, location: Floats, y: Floats) -> tuple[Floats, Floats]:
    """Return the scores of the spread and the skew: an error's size, and its side of the median.

    Each is rid of the scores before it, so the skew's sets the median against the mean. Return
    also the slope of each score's mean in the logarithm of the errors' spread.
    """
    law, weights = ErrorLaw.of(errors), errors.relative_weights / errors.n_rows
    median = errors.quantile(0.5)
    unit = deviation(errors.y - median)
    z = np.clip((law.values - median) / unit, -_SHAPE_LIMIT, _SHAPE_LIMIT)
    size, side = z * z, z * np.abs(z)
    scores = np.array([np.ones(len(y)), location, law.by_row(size), law.by_row(side)])
    moves = 2 * law.chances * law.values / unit * (np.abs(z) < _SHAPE_LIMIT)
    slopes = np.array([0, 0, moves @ z, moves @ np.abs(z)])
    # Among rows with one response, an error is only the centre in disguise.
    _, codes, counts = np.unique(y, return_inverse=True, return_counts=True)
    for pile in np.flatnonzero(counts >= max(PILE * len(y), 3)):
        rows = (codes == pile) & errors.events
        scores[:, rows] = scores[:, rows].mean(axis=1, keepdims=True) if rows.any() else 0
    for k, score in enumerate(scores):
        before = weights @ np.square(score)
        loadings = scores[:k] @ (weights * score)
        score -= loadings @ scores[:k]
        left = weights @ np.square(score)
        length = np.sqrt(left if left > 1e-6 * before else np.inf)
        score /= length
        slopes[k] = (slopes[k] - loadings @ slopes[:k]) / length
    return scores[2:], slopes[2:]
