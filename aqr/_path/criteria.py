"""The quantile BIC: log(loss) + N log(n) C / (2 n), for a model of N parameters."""

import math

import numpy as np

from aqr._support.arrays import Array, Floats

# Each criterion's C is log(a log p).
QBIC_EXPONENTS = {"qbic1": 1.0, "qbic2": 0.75, "qbic3": 0.5}


def price_per_parameter(criterion: str, n_rows: int, n_candidates: int) -> float:
    """Return log(n) C / (2 n). With few candidates C would fall below 1, the ordinary BIC's."""
    factor = math.log(max(QBIC_EXPONENTS[criterion] * math.log(max(n_candidates, 1)), math.e))
    return math.log(n_rows) * factor / (2 * n_rows)


def qbic(loss: Array | float, n_params: Array | int, price: float) -> Floats:
    """Return the criterion, which is minus infinity for an exact fit."""
    with np.errstate(divide="ignore"):
        return np.log(loss) + n_params * price
