"""The noise's covariance, over its variance: diag(1 / weights), plus an effect of each cluster."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from aqr._support.arrays import Floats, Ints

_MOST_SHARED = 1e4


class Noise:
    """`shared` is the variance of a cluster's own effect. Clusters are numbered from 0."""

    def __init__(self, weights: Floats, clusters: Ints | None = None, shared: float = 0.0) -> None:
        self.weights, self.clusters, self.shared = weights, clusters, shared
        self.worth = 1.0  # the share of a row's evidence that each row gives, on average
        self._root = np.sqrt(weights)[:, None]

    @classmethod
    def learn(cls, weights: Floats, clusters: Ints | None, errors: Floats) -> "Noise":
        """Estimate the clusters' variance from some errors, by the analysis of variance."""
        if clusters is None or (count := clusters.max() + 1) in (1, len(errors)):
            return cls(weights, clusters)
        totals = np.bincount(clusters, weights)
        means = np.bincount(clusters, weights * errors) / totals
        within = weights @ np.square(errors - means[clusters]) / (len(errors) - count)
        between = totals @ np.square(means - np.average(means, weights=totals)) / (count - 1)
        size = (totals.sum() - totals @ totals / totals.sum()) / (count - 1)
        excess = max(between - within, 0) / size
        return cls(weights, clusters, excess / max(within, excess / _MOST_SHARED, 1e-300))

    @property
    def variances(self) -> Floats:
        return 1 / self.weights + self.shared

    @property
    def design_effect(self) -> float:
        """By how many times the clusters widen the variance of a mean."""
        if self.clusters is None:
            return 1.0
        size = np.square(np.bincount(self.clusters)).sum() / len(self.clusters)
        return float(1 + (size - 1) * self.shared / (1 + self.shared))

    def whitener(self, columns: Floats) -> Callable[[slice], Floats]:
        """Return what gives any run of the rows of the columns, with their noise made white."""
        if not self.shared:
            return lambda rows: self._root[rows] * columns[rows]
        means, clusters = self._shrunk_means(self.weights) @ columns, np.asarray(self.clusters)
        return lambda rows: self._root[rows] * (columns[rows] - means[clusters[rows]])

    def whiten(self, columns: Floats) -> Floats:
        return self.whitener(columns)(slice(None))

    def transposed(self, white: Floats) -> Floats:
        """Apply the transpose of `whiten`, so that the two together apply the precision."""
        if not self.shared:
            return self._root * white
        means = (self._shrunk_means(self._root[:, 0]) @ white)[self.clusters]
        return self._root * (white - self._root * means)

    def mean(self, values: Floats) -> float:
        """Return the generalised least-squares estimate of a constant."""
        ones, white = self.whiten(np.column_stack([np.ones(len(values)), values])).T
        return float(ones @ white / (ones @ ones))

    def _shrunk_means(self, factors: Floats) -> Floats:
        """Return the sparse matrix that sums each cluster, scaled by what whitening takes off."""
        from scipy.sparse import csr_array

        clusters = np.asarray(self.clusters)
        totals = np.bincount(clusters, self.weights)
        shares = (1 - (1 + self.shared * totals) ** -0.5) / totals
        return csr_array((shares[clusters] * factors, (clusters, np.arange(len(clusters)))))

    @cached_property
    def blocks(self) -> list[tuple[Ints, Floats]]:
        """For each size of cluster, the (clusters, size) rows and their precision matrices."""
        clusters = np.asarray(self.clusters)
        order, sizes = np.argsort(clusters, kind="stable"), np.bincount(clusters)
        blocks = []
        for size in np.unique(sizes):
            rows = order[sizes[clusters[order]] == size].reshape(-1, size)
            w = self.weights[rows]
            shrink = self.shared / (1 + self.shared * w.sum(axis=1))[:, None, None]
            blocks.append((rows, w[:, :, None] * (np.eye(size) - shrink * w[:, None, :])))
        return blocks
