"""The learners of boosting, as plain data: how a term's values become basis columns.

Each has ``learn(values)``, which describes it from the training values; ``size``, its number of
coefficients; and ``evaluate(values, coefficients)``. Its basis is sparse: ``rows(values)`` gives
each row's first column, shape (n,), and the ``width`` entries from there on, shape (width, n).
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from aqr._storage import stored
from aqr._support.arrays import Array, Floats, Ints

SPLINE_SIZE = 24
SPLINE_WIDTH = 4
_INTERVALS = SPLINE_SIZE - SPLINE_WIDTH + 1

# The four cubic B-splines over one interval of equally spaced knots, in powers 0 to 3.
_CUBICS = np.array([[1, -3, 3, -1], [4, 0, -6, 3], [1, 3, 3, -3], [0, 0, 0, 1]]) / 6


class _Basis:
    def rows(self, values: Array) -> tuple[Ints, Floats]:
        raise NotImplementedError

    def evaluate(self, values: Array, coefficients: Floats) -> Floats:
        """Return the term's effect at each of `values`, shape (n,); NaN where one is missing."""
        first, entries = self.rows(values)
        effect: Floats = np.zeros(len(first))
        for shift, entry in enumerate(entries):
            effect += entry * coefficients[first + shift]
        return effect


@stored("boosting.pspline")
@dataclass(frozen=True)
class PSpline(_Basis):
    """A cubic spline in a number, shape (n,), with 20 equally spaced inner knots.

    Its second differences are penalised. Beyond its bounds it goes on along its tangent.
    """

    lower: float
    upper: float

    size = SPLINE_SIZE
    width = SPLINE_WIDTH

    @classmethod
    def learn(cls, values: Array) -> Self:
        return cls(float(values.min()), float(values.max()))

    def rows(self, values: Array) -> tuple[Ints, Floats]:
        span = self.upper - self.lower or 1.0
        position = (np.asarray(values, np.float64) - self.lower) / span * _INTERVALS
        inside = np.fmin(np.fmax(position, 0), _INTERVALS)  # a NaN lives on in `beyond`
        beyond = position - inside
        first = np.minimum(inside.astype(np.intp), _INTERVALS - 1)
        t = inside - first
        powers = [np.ones(len(t)), t + beyond, t * (t + 2 * beyond), t * t * (t + 3 * beyond)]
        return first, _CUBICS @ np.array(powers)


@stored("boosting.linear")
@dataclass(frozen=True)
class Linear(_Basis):
    """An intercept and a slope for one number, shape (n,), or for each column of an (n, k) block.

    With more than three independent columns, the least-squares fit is shrunk by a constant
    factor, so that only the space which the columns span matters.
    """

    centres: tuple[float, ...]
    spans: tuple[float, ...]

    @classmethod
    def learn(cls, values: Array) -> Self:
        columns = np.asarray(values, np.float64).reshape(len(values), -1)
        spans = np.ptp(columns, axis=0)
        spans[spans == 0] = 1.0
        return cls(tuple(columns.mean(axis=0).tolist()), tuple(spans.tolist()))

    @property
    def size(self) -> int:
        return 1 + len(self.centres)

    @property
    def width(self) -> int:
        return self.size

    def rows(self, values: Array) -> tuple[Ints, Floats]:
        columns = np.asarray(values, np.float64).reshape(len(values), len(self.centres))
        entries = np.ones((self.size, len(columns)))
        entries[1:] = ((columns - self.centres) / self.spans).T
        return np.zeros(len(columns), np.intp), entries


@stored("boosting.factor")
@dataclass(frozen=True)
class Factor(_Basis):
    """One effect for each level, ridge-penalised when there are more than four.

    Its values are level codes from 0, shape (n,). A negative code or NaN is a missing value.
    """

    size: int

    width = 1

    @classmethod
    def learn(cls, values: Array) -> Self:
        return cls(int(values.max()) + 1)

    def rows(self, values: Array) -> tuple[Ints, Floats]:
        known = values >= 0
        return np.where(known, values, 0).astype(np.intp), np.where(known, 1.0, np.nan)[None]


Learner = PSpline | Linear | Factor
