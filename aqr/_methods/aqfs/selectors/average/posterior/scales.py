"""The scale on which the response is modelled, and the weights that tame its outliers."""

from dataclasses import dataclass

import numpy as np

from aqr._storage import stored
from aqr._support.arrays import Floats

_GAPS = (0.03, 0.15, 0.6, 2.5)  # between a logarithm's origin and the data, in deviations
_TAIL_DOF = 8  # of the t law by which scales are compared
_OUTLYING = 4.5  # robust deviations
_MOST_OUTLIERS = 0.15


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

    def log_slope(self, z: Floats) -> Floats:
        """Return the log of the slope of `back`, but for a constant."""
        return self.sign * z


def possible_scales(y: Floats) -> list[Scale]:
    """Return the identity, and then the logarithms."""
    centre = float(np.median(y))
    span = float(np.abs(y - centre).max())
    identity = Scale(centre, span * float(((y - centre) / span).std()))
    z = identity.forward(y)
    return [identity] + [
        Scale(centre, identity.unit, sign, float((sign * z).min()) - gap)
        for sign in (1, -1)
        for gap in _GAPS
    ]


def best_scale(scales: list[Scale], responses: Floats, errors: Floats, weights: Floats) -> int:
    """Return the scale on which the (rows, scales) left-out errors make the response likeliest.

    The identity has half of the prior. `weights` are the user's, and average 1.
    """
    likelihoods = []
    for k, scale in enumerate(scales):
        unit = deviation(errors[:, k])
        tails = (_TAIL_DOF + 1) / 2 * np.log1p(np.square(errors[:, k] / unit) / _TAIL_DOF)
        by_row = -scale.log_slope(responses[:, k]) - np.log(unit) - tails
        likelihoods.append(weights @ by_row / np.square(weights).mean())
    likelihoods[0] += np.log(len(scales) - 1)
    return int(np.argmax(likelihoods))


def deviation(errors: Floats) -> float:
    """Return a robust standard deviation about zero, which ties in the response do not close."""
    sizes = np.sort(np.abs(errors))
    robust = sizes[3 * len(sizes) // 4] / 1.15
    return float(max(robust, sizes[int((1 - _MOST_OUTLIERS) * len(sizes))] / 3, 1e-12))


def outlier_weights(errors: Floats) -> Floats:
    """Return 1 for an ordinary row. A wild one counts as an ordinary one with its own variance."""
    squares = np.maximum(np.square(errors / deviation(errors)), _OUTLYING**2)
    return np.maximum(np.square(_OUTLYING**2 / squares) ** 2, np.maximum(1 / squares, 1e-12))


def winsorised(y: Floats) -> Floats:
    """Return the response with its wild values drawn in, to start from."""
    low, high = np.quantile(y, [0.1, 0.9])
    return np.clip(y, 2 * low - high, 2 * high - low) if high > low else y
