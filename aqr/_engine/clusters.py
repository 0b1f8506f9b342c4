"""Scores of rows that are dependent within clusters, and independent between them."""

import numpy as np

from aqr._engine.rank_scores import RankTest, new_directions, unweighted, weighted_directions
from aqr._engine.simplex.solver import QuantileSimplex
from aqr._support.arrays import Array, Floats, Ints

_MOST_CORRELATION = 0.95
_MOST_LEVERAGE = 0.9


class Clusters:
    """The rows' clusters, from their codes 0 to ``count - 1``."""

    def __init__(self, codes: Ints) -> None:
        from scipy import sparse

        self.codes, self.sizes = codes, np.bincount(codes)
        self.count, n = len(self.sizes), len(codes)
        self._members = sparse.csr_array((np.ones(n), (codes, np.arange(n))))

    def sums(self, values: Floats) -> Floats:
        """Add up the rows of each cluster."""
        return self._members @ values

    def free(self, design: Floats) -> float:
        """Return the number of clusters, less the means that an orthonormal design uses up."""
        return self.count - float(np.square(self.sums(design)).sum(axis=1) @ (1 / self.sizes))

    def correlation(self, scores: Floats, free: float | None = None) -> float:
        """Estimate the correlation of two scores of one cluster, from scores that sum to zero."""
        pairs, total = float(self.sizes @ (self.sizes - 1)), float(scores @ scores)
        if not (pairs and total):
            return 0.0
        free = self.count - 1 if free is None else free
        between = np.square(self.sums(scores)).sum() * self.count / max(free, 1)
        estimate = (between / total - 1) * len(scores) / pairs
        return float(np.clip(estimate, 0, _MOST_CORRELATION))

    def clumping(self, columns: Floats) -> float:
        """Return the size of cluster that some columns behave as if they had.

        It is the clusters' size for columns that are constant within them, about 1 for columns
        that ignore them, and 0 for columns that are centred in each.
        """
        n = len(columns)
        directions = new_directions(np.full((n, 1), n**-0.5), columns)
        return float(np.square(self.sums(directions)).sum()) / max(directions.shape[1], 1)

    def restored(self, scores: Floats, design: Floats) -> Floats:
        """Undo the shrinking of each cluster's scores by the fit (Bell and McCaffrey 2002)."""
        restored, order = scores.copy(), np.argsort(self.codes, kind="stable")
        for size in np.unique(self.sizes):
            rows = order[self.sizes[self.codes[order]] == size].reshape(-1, size)
            bases, lengths, _ = np.linalg.svd(design[rows], full_matrices=False)
            gains = (1 - np.minimum(lengths**2, _MOST_LEVERAGE)) ** -0.5 - 1
            parts = gains * np.einsum("gik,gi->gk", bases, scores[rows])
            restored[rows] += np.einsum("gik,gk->gi", bases, parts)
        return restored


def design_effect(correlation: float, clumping: Array | float) -> Array | float:
    """Return the factor by which the clusters raise the variance of a sum of scores."""
    return 1 + correlation * (clumping - 1)


class Dependence:
    """The dependence among the scores that a model with an orthonormal `design` leaves."""

    def __init__(self, clusters: Clusters, scores: Floats, design: Floats) -> None:
        self._clusters, self._scores = clusters, scores - scores.mean()
        self._free = max(clusters.free(design), 1.0)
        self._correlation = clusters.correlation(self._scores, self._free)

    def design_effect(self, columns: Floats, critical: float = 0.0) -> float:
        """Return how many times more than among independent rows noise gains with these columns.

        An equal correlation within clusters misses slopes that differ among them, so the clusters'
        own sums are consulted too. They are few, which a chi-squared test at `critical` pays for.
        """
        clusters, n = self._clusters, len(columns)
        directions = new_directions(np.full((n, 1), n**-0.5), columns)
        pull = directions @ (self._scores @ directions)
        left = self._scores - pull
        if not (pull.any() and left.any()):
            return 1.0
        equal = design_effect(self._correlation, clusters.clumping(directions))
        # Only the direction that the scores take lowers the loss. The others would dilute it.
        pull /= np.linalg.norm(pull)
        sizes, means = clusters.sizes, clusters.sums(pull) / clusters.sizes
        between = np.sum(sizes * means**2 * design_effect(self._correlation, sizes))
        slopes = clusters.sums((pull - means[clusters.codes]) * left)
        within = slopes @ slopes / np.mean(left**2) * (1 + critical / (2 * self._free))
        return max(1.0, float(equal), float(between + within))


def robust_rank_test(
    smaller: QuantileSimplex, columns: Floats, weights: Floats | None, clusters: Clusters
) -> RankTest:
    """Test that the columns add nothing, by Hotelling's test of the clusters' sums of scores."""
    from scipy.special import fdtrc

    design = smaller.orthonormal_design
    new = new_directions(design, columns)
    df = new.shape[1]
    df_resid = round(clusters.free(design)) - df
    if not df or df_resid < 1:
        return RankTest(df, df_resid, np.nan, np.nan)
    scores = unweighted(smaller.rank_scores(), weights)
    sums = clusters.sums(weighted_directions(design, new, weights) * scores[:, None])
    share = float(np.mean(sums @ np.linalg.lstsq(sums, np.ones(len(sums)), rcond=1e-9)[0]))
    statistic = max(share, 0) / max(1 - share, 1e-12) * df_resid / df
    return RankTest(df, df_resid, statistic, float(fdtrc(df, df_resid, statistic)))
