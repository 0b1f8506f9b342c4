"""Compare models by weighted least squares on a working response."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from aqr._methods.aqfs.selectors.adaptive.scan import Scan
from aqr._methods.aqfs.selectors.adaptive.terms import Model, Option, Terms
from aqr._support.arrays import Floats, Ints
from aqr._support.jit import kernel

_DEPENDENT = 1e-12  # of a column's sum of squares
_EXACT = 1e-14  # of the response's


def orthonormal_span(design: Floats, root_weights: Floats) -> Floats:
    """Return orthonormal rows that span the rows of `design` times `root_weights`."""
    rows, rank = design * root_weights, np.empty(1, np.intp)
    _gram_schmidt(rows, _squares(rows), np.array([0, len(rows)]), rank)
    return rows if rank[0] == len(rows) else rows[rows.any(axis=1)]


class SquaresCriterion:
    """(n / 2) log(RSS), plus the model's price raised for the degrees of freedom that it uses up.

    `n_effective` stands for n where some rows count for much more than others.
    """

    def __init__(
        self,
        response: Floats,
        weights: Floats,
        n_effective: float,
        price: Callable[[Model], float],
        terms: Terms,
        scan: Scan,
    ) -> None:
        self._price, self._terms, self._scan = price, terms, scan
        self._root_weights = np.sqrt(weights / weights.mean())
        self._response = (response - np.average(response, weights=weights)) * self._root_weights
        self._floor = max(_EXACT * float(self._response @ self._response), 1e-300)
        self._fitted: tuple[Model, Floats, Floats] | None = None
        self._n_kept = len(self._fit({})[0])
        self._degrees = (len(response) - self._n_kept - 0.5) * n_effective / len(response)
        self._room = (len(response) - self._n_kept) // 2

    def compare(self, base: Model, options: Sequence[Option]) -> tuple[float, Floats]:
        span, residuals = self._fit(base)
        blocks = [self._terms.columns(*option) for option in options]
        edges = np.cumsum([0, *map(len, blocks)])
        rows, ranks = np.vstack(blocks) * self._root_weights, np.empty(len(options), np.intp)
        original = _squares(rows)
        rows -= (rows @ span.T) @ span
        _gram_schmidt(rows, original, edges, ranks)
        explained = np.add.reduceat(np.square(rows @ residuals), edges[:-1])
        left, used = float(residuals @ residuals), len(span) - self._n_kept
        values = [
            self._value({**base, j: size}, left - gain, used + rank) if rank else np.inf
            for (j, size), gain, rank in zip(
                options, explained.tolist(), ranks.tolist(), strict=True
            )
        ]
        return self._value(base, left, used), np.array(values)

    def shortlist(self, model: Model) -> list[Option]:
        span, residuals = self._fit(model)
        if residuals @ residuals <= self._floor:
            return []
        leads = self._scan.shortlist(residuals, span, self._root_weights, model)
        return sorted({option for lead in leads for option in self._terms.options(*lead)})

    def _value(self, model: Model, squares: float, n_params: int) -> float:
        if n_params > self._room:
            return np.inf
        used = n_params / (2 * self._room + 1)
        inflation = -math.log1p(-used) / used if used else 1.0
        fit = self._degrees / 2 * math.log(max(squares / self._floor, 1))
        return fit + inflation * self._price(model)

    def _fit(self, model: Model) -> tuple[Floats, Floats]:
        if self._fitted is None or self._fitted[0] != model:
            span = orthonormal_span(self._terms.design(model), self._root_weights)
            self._fitted = dict(model), span, self._response - (span @ self._response) @ span
        return self._fitted[1:]


def _squares(rows: Floats) -> Floats:
    return np.asarray(np.einsum("ki,ki->k", rows, rows))


@kernel
def _gram_schmidt(rows: Floats, original: Floats, edges: Ints, ranks: Ints) -> None:
    """Make each group of rows orthonormal, zeroing those with little of their `original` left."""
    n = rows.shape[1]
    for group in range(len(ranks)):
        ranks[group] = 0
        for k in range(edges[group], edges[group + 1]):
            row = rows[k]
            for earlier in range(edges[group], k):
                other, overlap = rows[earlier], 0.0
                for i in range(n):
                    overlap += row[i] * other[i]
                for i in range(n):
                    row[i] -= overlap * other[i]
            left = 0.0
            for i in range(n):
                left += row[i] * row[i]
            scale = left**-0.5 if left > _DEPENDENT * original[k] else 0.0
            for i in range(n):
                row[i] *= scale
            ranks[group] += scale > 0
