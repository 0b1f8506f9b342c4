"""A few scores from each block must settle a step exactly as all the scores do."""

from types import SimpleNamespace

import numpy as np
import pytest

from aqr._engine.screening import shortlist
from aqr._engine.screening.scores import Standings


@pytest.mark.parametrize("seed", range(20))
def test_candidates_lead_in_the_same_order(seed, monkeypatch):
    monkeypatch.setattr(shortlist, "N_LEADERS", 2)
    rng = np.random.default_rng(seed)
    # Exact ties, zeros, and near ties on both sides of the tolerance.
    scores = rng.integers(0, 1 + seed, 90) * (1 + 4e-12 * rng.integers(0, 6, 90))
    blocks = np.array_split(rng.permutation(90), 1 + seed % 5)
    closed = rng.choice(90, 10, replace=False).tolist()

    def leaders(psi, weights, size):
        return shortlist.merge([(at, shortlist.highest(scores[at], size)) for at in blocks])

    whole = Standings(np.where(np.isin(np.arange(90), closed), -1, scores))
    for _ in range(80):
        short = shortlist.Shortlist(SimpleNamespace(leaders=leaders), None, None, closed)
        best, score = whole.leader()
        assert short.leader() == (best, score)
        short.settle(np.float64)
        assert best in short.candidates
        whole.pass_over(best)
        closed.append(best)
