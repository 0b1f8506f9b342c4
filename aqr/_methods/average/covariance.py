"""The rows' covariance, up to a factor: that of the noise, plus a ratio times a kernel."""

from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from aqr._engine.clusters import Clusters
from aqr._engine.observations import Observations
from aqr._methods.average.variables import in_runs
from aqr._storage import stored
from aqr._support.arrays import Array, Floats, Ints


@stored("noise covariance")
@dataclass(frozen=True, eq=False, repr=False)
class Noise:
    """diag(1 / precisions), plus a random intercept for each cluster."""

    precisions: Floats
    effective_share: float  # Kish's effective sample size over the rows, for uneven weights
    codes: Ints | None = None
    intercept_variance: float = 0.0

    @classmethod
    def learn(cls, errors: Observations, precisions: Floats | float = 1.0) -> "Noise":
        """Take the weights times these precisions, and the clusters' variance in the errors."""
        weights, correlation = errors.relative_weights, 0.0
        if errors.is_clustered:
            centred = (errors.y - errors.y.mean()) * np.sqrt(precisions)
            correlation = errors.units.intraclass_correlation(centred)
        share = 1 / float(np.square(weights).mean())
        return cls(
            weights * precisions / (1 - correlation), share, errors.cluster_codes, correlation
        )

    @cached_property
    def clusters(self) -> Clusters:
        return Clusters(np.asarray(self.codes))

    @cached_property
    def is_white(self) -> bool:
        return not self.intercept_variance and bool((self.precisions == 1).all())

    def equals(self, other: "Noise") -> bool:
        return all(
            np.array_equal(getattr(self, f.name), getattr(other, f.name)) for f in fields(self)
        )

    def whiten(self, columns: Array) -> Array:
        """Return (k, rows) columns whose noise is independent, with one variance."""
        if self.intercept_variance:
            columns = columns - self._cluster_means(columns, 1 - self._kept_shares)
        return columns * np.sqrt(self.precisions).astype(columns.dtype)

    def unwhiten(self, white: Floats) -> Floats:
        columns = white / np.sqrt(self.precisions)
        if self.intercept_variance:
            columns += self._cluster_means(columns, 1 / self._kept_shares - 1)
        return columns

    @cached_property
    def _kept_shares(self) -> Floats:
        """The share of each cluster's mean that whitening leaves."""
        return (1 + self.intercept_variance * self.clusters.sums(self.precisions)) ** -0.5

    def _cluster_means(self, columns: Array, factors: Floats) -> Array:
        means = self.clusters.sums((columns * self.precisions).T).T
        return (means * factors / self.clusters.sums(self.precisions))[:, self.codes]


class Covariance:
    """The kernel is F'F, for (r, rows) `features` F. Any `fixed` columns have flat priors.

    On whitened rows, the precision is I - E'E - U' diag(shares) U. E spans the fixed columns, and U
    has the kernel's eigenvectors, so one decomposition serves every ratio.
    """

    def __init__(
        self, noise: Noise, features: Floats | None = None, fixed: Floats | None = None
    ) -> None:
        self.noise, n = noise, len(noise.precisions)
        self.fixed = self.directions = np.empty((0, n))
        self.eigenvalues = np.empty(0)
        if fixed is not None:
            self.fixed = _eigenvectors(noise.whiten(fixed))[1]
        if features is not None and len(features):
            self.eigenvalues, self.directions = _eigenvectors(self.whiten(features))
        self.dof = max(1.0, (n - max(len(self.fixed), 1)) * noise.effective_share)

    def whiten(self, columns: Array) -> Array:
        """Return (k, rows) columns whitened, and with the fixed columns projected out."""
        white, fixed = self.noise.whiten(columns), self.fixed.astype(columns.dtype)
        for run in in_runs(*white.shape) if len(fixed) else []:
            white[run] -= np.dot(white[run] @ fixed.T, fixed)
        return white

    def shares(self, ratios: Floats | float) -> Floats:
        """Return the share of each eigenvector that the kernel takes, at each ratio."""
        return 1 - 1 / (1 + np.multiply.outer(ratios, self.eigenvalues))

    def log_determinants(self, ratios: Floats) -> Floats:
        return np.log1p(np.outer(ratios, self.eigenvalues)).sum(axis=1)


def _eigenvectors(features: Floats) -> tuple[Floats, Floats]:
    """Return the positive eigenvalues of F'F and its eigenvectors, which overwrite F."""
    values, vectors = np.linalg.eigh(features @ features.T)
    is_real = values > 1e-12 * max(values[-1], 1e-6)
    turn = (vectors[:, is_real] / np.sqrt(values[is_real])).T
    for run in in_runs(*features.shape[::-1]):
        features[: len(turn), run] = turn @ features[:, run]
    return values[is_real], features[: len(turn)]
