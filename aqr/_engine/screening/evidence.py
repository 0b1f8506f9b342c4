"""p_noise: how surprising a candidate is, given that it is the best of many.

The score treats a candidate as independent of the model, so it misses an effect that is correlated
with the model's terms. The rank-score test of the candidate's columns sees that. Each candidate
has an equal part of the error rate, as Bonferroni had it, and spends half on each of the two.

The score's law holds only for a variable with few ties, on rows of equal weight. Any other
candidate spends its whole part on the rank-score test.
"""

from functools import cache

import numpy as np

from aqr._engine.rank_scores import far_tail, new_directions, unweighted, weighted_directions
from aqr._engine.screening.noise import score_unit
from aqr._engine.screening.scores import Scorer
from aqr._support.arrays import Floats

_LONGEST_TIE = 0.1  # as a share of the rows


class Evidence:
    """Judges the candidates of one step, whose rank scores are `psi`, as one of `count`."""

    def __init__(self, scorer: Scorer, psi: Floats, weights: Floats | None, count: int) -> None:
        self._scorer, self._count = scorer, count
        self._weights = weights if weights is not None and np.ptp(weights) else None
        self._scores = unweighted(psi, self._weights)
        self._unit = max(score_unit(psi), 1e-300)

    def p_noise(
        self, candidate: int, score: float, basis: Floats, design: Floats, new: Floats | None = None
    ) -> float:
        """`design` is the model's, orthonormal, and `new` is what the candidate's basis adds."""
        new = new_directions(design, basis) if new is None else new
        count = self._count
        directions = weighted_directions(design, new, self._weights)
        by_score = self._scorer.noise.chance(score / self._unit, count)
        has_law = cache(lambda: self._score_has_its_law(candidate, basis))
        # Refining the test's tail only raises it, which is wasted where the score's is lower.
        enough = by_score if by_score < 0.5 and has_law() else 1.0
        by_test = count * far_tail(directions, self._scores, design.shape[1], enough / count)
        if min(by_test, 2 * by_score) < 1 and has_law():
            return min(1.0, 2 * by_test, 2 * by_score)
        return min(1.0, by_test)

    def _score_has_its_law(self, candidate: int, basis: Floats) -> bool:
        candidates = self._scorer.candidates
        is_group = candidate in candidates.factors or candidate in candidates.blocks
        if is_group or self._weights is not None:
            return False
        # Tied rows are equal in any mix of the columns, and other rows are not.
        values = np.sort((basis * np.sqrt(np.arange(1, basis.shape[1] + 1))).sum(axis=1))
        run = max(2, int(_LONGEST_TIE * len(values)))
        return not np.any(values[run:] == values[:-run])
