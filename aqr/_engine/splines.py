"""B-spline bases that span what patsy's ``bs()`` spans, at a fraction of its cost."""

from functools import partial
from typing import NamedTuple

import numpy as np

from aqr._support.arrays import Floats
from aqr._support.jit import portable_kernel


class Spline(NamedTuple):
    """The arguments of ``bs()`` that fix a basis."""

    degree: int
    knots: tuple[float, ...]  # the inner ones
    lower: float
    upper: float

    @property
    def size(self) -> int:
        return self.degree + len(self.knots)

    def all_knots(self) -> Floats:
        order = self.degree + 1
        return np.array((self.lower,) * order + self.knots + (self.upper,) * order)


def default_spline_df(n_rows: int) -> int:
    """Return floor(n^(1/5)) in integer arithmetic."""
    size = 1
    while (size + 1) ** 5 <= n_rows:
        size += 1
    return size


def learn_spline(x: Floats, size: int, degree: int | None = None, uniform: bool = False) -> Spline:
    """Return ``bs(x, df=size, degree=min(size, 3))``, made smaller where ties lower its rank.

    `uniform` knots are equally spaced, rather than at quantiles. Gaps in x can cost some of them.
    """
    degree = min(size, 3) if degree is None else degree
    ordered = np.sort(x)
    lower, upper = float(ordered[0]), float(ordered[-1])
    n_distinct = 1 + int(np.count_nonzero(ordered[1:] != ordered[:-1]))
    if size <= degree or n_distinct <= degree + 1:
        return Spline(max(1, min(degree, n_distinct - 1)), (), lower, upper)

    shares = np.linspace(0, 1, size - degree + 2)[1:-1]
    places = lower + shares * (upper - lower) if uniform else np.quantile(ordered, shares)
    distinct = np.unique(ordered) if n_distinct < len(x) else ordered
    inner = tuple(float(knot) for knot in places if lower < knot < upper)
    spline = Spline(degree, inner, lower, upper)
    if _has_full_rank(spline, distinct):
        return spline
    spline = spline._replace(knots=())
    for knot in inner:
        larger = spline._replace(knots=(*spline.knots, knot))
        if _has_full_rank(larger, distinct):
            spline = larger
    return spline


def _has_full_rank(spline: Spline, distinct: Floats) -> bool:
    """Check Schoenberg and Whitney's condition: each B-spline has a point of its own."""
    inner = spline.knots
    if any(a == b for a, b in zip(inner, inner[max(spline.degree, 1) :], strict=False)):
        return False  # so many equal knots would break the curve
    knots = spline.all_knots()
    point = 0
    for column in range(1, spline.size):
        point = max(point + 1, int(distinct.searchsorted(knots[column], side="right")))
        if point >= len(distinct) - 1 or distinct[point] >= knots[column + spline.degree + 1]:
            return False
    return True


def spline_basis(x: Floats, spline: Spline) -> Floats:
    """Return the (n, size) basis at `x`, which lies within the spline's bounds."""
    columns = np.zeros((spline.size + 1, len(x)))
    _de_boor(
        np.require(x, np.float64, ["C", "W"]), spline.all_knots(), np.empty(len(columns)), columns
    )
    return columns[1:].T


def _de_boor_in_numpy(x: Floats, knots: Floats, _: Floats, columns: Floats) -> None:
    degree = len(knots) - len(columns) - 1
    spans = degree + knots[degree + 1 : len(columns)].searchsorted(x, side="right")
    values = np.ones((1, len(x)))
    for level in range(1, degree + 1):
        ends = spans + np.arange(1, level + 1)[:, None]
        left, right = knots[ends - level], knots[ends]
        shares = np.where(right > left, (x - left) / (right - left), 0.0)
        lower, values = values, np.zeros((level + 1, len(x)))
        values[1:] = lower * shares
        values[:-1] += lower * (1.0 - shares)
    np.put_along_axis(columns, spans + np.arange(-degree, 1)[:, None], values, axis=0)


@partial(portable_kernel, stand_in=_de_boor_in_numpy)
def _de_boor(x: Floats, knots: Floats, values: Floats, columns: Floats) -> None:
    degree = len(knots) - len(columns) - 1
    for row in range(len(x)):
        span = degree
        for k in range(degree + 1, len(columns)):
            span += knots[k] <= x[row]
        values[0] = 1.0
        for level in range(1, degree + 1):
            carried = 0.0
            for k in range(level):
                left, right = knots[span + k + 1 - level], knots[span + k + 1]
                share = (x[row] - left) / (right - left) if right > left else 0.0
                value = values[k]
                values[k] = carried + value * (1.0 - share)
                carried = value * share
            values[level] = carried
        for k in range(degree + 1):
            columns[span - degree + k, row] = values[k]
