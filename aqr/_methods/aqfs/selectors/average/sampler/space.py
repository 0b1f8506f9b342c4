"""The covariance that the noise and a background give the rows, in the basis where it is diagonal.

It is the noise's plus ratio K, for a kernel K. The `fixed` columns have flat priors, so they are
projected out.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from aqr._engine.clusters import Clusters
from aqr._methods.aqfs.selectors.average.sampler.noise import Noise
from aqr._support.arrays import Floats, Ints

_CELLS_AT_ONCE = 2_000_000


class Kernel(NamedTuple):
    """K itself for a short table. For a long one, features F of few columns, with K = F F'."""

    matrix: Floats
    is_factor: bool


class Space:
    def __init__(self, kernel: Kernel | None, noise: Noise, fixed: Floats) -> None:
        from scipy.linalg import orth

        n, self.noise = len(fixed), noise
        self._fixed = orth(noise.whiten(fixed / _sizes(fixed)), rcond=1e-9)
        self.dof = n - self._fixed.shape[1]
        self.evidence_dof = max(1, round(self.dof * noise.worth))
        self.directions, self.eigenvalues = np.empty((n, 0)), np.empty(0)
        if kernel is not None and kernel.is_factor:
            features = self._whiten(kernel.matrix)
            values, vectors = np.linalg.eigh(features.T @ features)
            is_real = values > 1e-9 * max(values[-1], 1e-9)
            self.eigenvalues = values[is_real]
            turn = vectors[:, is_real] / np.sqrt(self.eigenvalues)
            self.directions = features[:, : turn.shape[1]]
            for rows in _runs(*features.shape):  # in place, since these are the largest arrays
                self.directions[rows] = features[rows] @ turn
        elif kernel is not None:
            matrix = self._whiten(self._whiten(kernel.matrix).T)
            # The fixed directions get a negative eigenvalue, which sorts them apart.
            values, vectors = np.linalg.eigh(matrix - n * self._fixed @ self._fixed.T)
            self.eigenvalues = np.maximum(values[n - self.dof :], 0)
            self.directions = np.ascontiguousarray(vectors[:, n - self.dof :])

    def _whiten(self, columns: Floats) -> Floats:
        scaled = self.noise.whiten(columns)
        loadings = self._fixed.T @ scaled
        for rows in _runs(*scaled.shape):
            scaled[rows] -= self._fixed[rows] @ loadings
        return scaled

    def rotate(self, *parts: Floats) -> tuple[list[Floats], Floats]:
        """Return the columns of each part on independent rows, and those rows' eigenvalues."""
        if self.directions.shape[1] == self.dof:
            loadings = self.noise.transposed(self.directions).T
            return [loadings @ part for part in parts], self.eigenvalues
        edges = np.cumsum([part.shape[1] for part in parts])
        n, width, n_fixed = len(self._fixed), edges[-1], self._fixed.shape[1]
        whiteners = [self.noise.whitener(part) for part in parts]

        def blocks() -> Iterator[tuple[Floats, Floats]]:
            for rows in _runs(n, width):
                basis = np.hstack([self._fixed[rows], self.directions[rows]])
                yield basis, np.hstack([whitener(rows) for whitener in whiteners])

        # What lies outside the background matters only through its cross-products.
        is_tall = 2 * width < n
        inside = np.zeros((n_fixed + len(self.eigenvalues), width))
        gram = np.zeros((width, width) if is_tall else 0)
        for basis, block in blocks():
            inside += basis.T @ block
            if is_tall:
                gram += block.T @ block
        if is_tall:
            rest = [_root_of(gram - inside.T @ inside)]
        else:
            rest = [block - basis @ inside for basis, block in blocks()]
        rotated = [
            np.vstack([piece[:, start:stop] for piece in (inside[n_fixed:], *rest)])
            for start, stop in zip([0, *edges], edges, strict=False)
        ]
        return rotated, np.pad(self.eigenvalues, (0, len(rotated[0]) - len(self.eigenvalues)))

    def excess_variances(self, lines: Floats, y: Floats) -> Floats:
        """Return how many times more each line's slope varies among the clusters than it should.

        The noise gives a cluster its own level, but not its own slopes. An excess that chance could
        give counts as none.
        """
        clusters = Clusters(np.asarray(self.noise.clusters))
        lines, y = self._whiten(lines), self._whiten(y[:, None])
        lengths = np.maximum(np.square(lines).sum(axis=0), 1e-300)
        left = y - lines * (y.T @ lines / lengths)
        expected = np.maximum(lengths * np.square(left).mean(axis=0), 1e-300)
        excess = np.square(clusters.sums(lines * left)).sum(axis=0) / expected - 1
        return np.asarray(1 + excess * np.clip(excess / np.sqrt(8 / clusters.count) - 1, 0, 1))

    def precision_times(self, columns: Floats, ratio: float) -> Floats:
        scaled = self._whiten(columns)
        if ratio:
            scaled -= self.directions @ (
                self._shares(ratio)[:, None] * (self.directions.T @ scaled)
            )
        return self.noise.transposed(scaled)

    def precision_diagonal(self, ratio: float) -> Floats:
        """Return the diagonal of the precision, for rows that are in no clusters."""
        taken = np.einsum("ik,ik,k->i", self.directions, self.directions, self._shares(ratio))
        return self.noise.weights * (1 - np.square(self._fixed).sum(axis=1) - taken)

    def precision_blocks(self, ratio: float) -> list[tuple[Ints, Floats]]:
        """Return the precision within each cluster, laid out as `Noise.blocks` is."""
        taken = np.hstack([self._fixed, self.directions * np.sqrt(self._shares(ratio))])
        taken = self.noise.transposed(taken)
        return [
            (rows, own - taken[rows] @ taken[rows].swapaxes(1, 2))
            for rows, own in self.noise.blocks
        ]

    def _shares(self, ratio: float) -> Floats:
        return ratio * self.eigenvalues / (1 + ratio * self.eigenvalues)

    def log_evidence(self, columns: Floats, y: Floats, ratios: Floats) -> Floats:
        """Return the evidence at each ratio, for coefficients whose prior variance is 1."""
        (model,), eigenvalues = self.rotate(np.column_stack([columns, y]))
        prior, evidence = np.diag(np.append(np.ones(columns.shape[1]), 1e-12)), []
        for ratio in ratios:
            w = 1 / (1 + ratio * eigenvalues)
            logs = np.log(np.linalg.cholesky((model.T * w) @ model + prior).diagonal())
            evidence.append(np.log(w).sum() / 2 - logs[:-1].sum() - self.evidence_dof * logs[-1])
        return np.array(evidence)

    def _given(self, columns: Floats, block: Floats, y: Floats, ratio: float) -> Floats:
        """Return the cross-products of a block and y, with the model's columns regressed out."""
        joined, k = np.column_stack([columns, block, y]), columns.shape[1]
        gram = joined.T @ self.precision_times(joined, ratio)
        return gram[k:, k:] - gram[k:, :k] @ np.linalg.solve(gram[:k, :k] + np.eye(k), gram[:k, k:])

    def log_gains(
        self, columns: Floats, block: Floats, y: Floats, ratio: float, variances: Floats
    ) -> Floats:
        """Return the evidence that a block adds to a model, at each of its prior variances."""
        gram = self._given(columns, block, y, ratio)
        values, vectors = np.linalg.eigh(gram[:-1, :-1])
        inflation = 1 + variances[:, None] * np.maximum(values, 0)
        gains = variances * (np.square(gram[-1, :-1] @ vectors) / inflation).sum(axis=1)
        left = np.maximum(1 - gains / max(gram[-1, -1], 1e-300), 1e-13)
        return -(np.log(inflation).sum(axis=1) + self.evidence_dof * np.log(left)) / 2

    def ridge(self, columns: Floats, block: Floats, y: Floats, ratio: float) -> Floats:
        """Return the posterior mean of a block's coefficients, in a model with those columns."""
        gram = self._given(columns, block, y, ratio)
        return np.asarray(np.linalg.solve(gram[:-1, :-1] + np.eye(block.shape[1]), gram[:-1, -1]))


def _runs(n_rows: int, width: int) -> list[slice]:
    step = max(1, _CELLS_AT_ONCE // max(width, 1))
    return [slice(start, start + step) for start in range(0, n_rows, step)]


def _sizes(columns: Floats) -> Floats:
    return np.maximum(np.abs(columns).max(axis=0), 1e-300)


def _root_of(gram: Floats) -> Floats:
    """Return as few rows R as give R'R = gram."""
    from scipy.linalg.lapack import dpstrf

    upper, order, rank, _ = dpstrf(gram)
    return np.triu(upper[:rank])[:, np.argsort(order)]
