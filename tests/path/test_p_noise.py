"""p_noise for each kind of term, and selection among outliers, on simulated data."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import aqr
from aqr._engine.rank_scores import far_tail

pytestmark = pytest.mark.filterwarnings("ignore::aqr.AqrWarning")


def first_p_noise(data, tau, **options):
    return aqr.aqfs("y ~ .", data, tau, steps=1, select=None, **options).path.p_noise[1]


@pytest.mark.parametrize(("rows", "below"), [(2, 2), (4, 4), (4, 3), (10, 6), (30, 12), (100, 25)])
def test_a_rare_levels_tail_is_near_the_exact_one(rows, below):
    n = 1000
    scores = np.full(n, 0.1)
    scores[:below] = scores[below - 100 :] = -0.9
    level = (np.arange(n) < rows) - rows / n
    found = far_tail((level / np.linalg.norm(level))[:, None], scores, 1)
    assert 1 <= found / stats.hypergeom.sf(below - 1, n, 100, rows) < 8


@pytest.mark.parametrize("kind", ["flags", "ones", "weighted factor", "weighted number"])
def test_noise_is_called_noise(kind):
    chances = []
    for seed in range(120):
        rng, weights = np.random.default_rng(seed), None
        if kind.startswith("weighted"):
            x = rng.permutation(200) / 200
            data = pd.DataFrame({"x": x < 0.1 if "factor" in kind else x})
            weights = np.where(x < 0.1, 8, 1)
        else:
            data = pd.DataFrame(rng.random((200, 30)) < (0.03 if kind == "flags" else 0.85))
            data = data.astype(bool if kind == "flags" else float)
        chances.append(first_p_noise(data.assign(y=rng.normal(size=200)), 0.1, weights=weights))
    assert np.mean(np.array(chances) < 0.05) <= 0.075
    assert np.mean(np.array(chances) < 0.5) >= 0.03  # and it is not simply always 1


def test_a_factors_weighted_score_is_that_of_its_columns():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"g": rng.choice(list("abc"), 90), "y": rng.normal(size=90)})
    data["h"] = np.where(data.g == "a", "u", "v")  # which g determines, so g:h spans what g does
    scores = aqr.aqfs("y ~ g + g:h", data, weights=rng.uniform(1, 9, 90)).scores()
    assert scores.iloc[0] == pytest.approx(scores.iloc[1])


def test_an_effect_that_is_correlated_with_the_model_is_seen():
    rng = np.random.default_rng(0)
    known, own, error = rng.normal(size=(3, 400))
    data = pd.DataFrame({"known": known, "x": known + own / 4, "y": 3 * known + own * 0.75 + error})
    assert first_p_noise(data, 0.5, keep="known", n_candidates=1000) < 0.001
    shown = aqr.qsis("y ~ .", data, keep="known", n_candidates=1000).summary().tables[0].frame
    assert shown.p_noise.iloc[0] < 0.001


def test_a_rare_marker_with_a_large_effect_is_seen():
    marker = (np.arange(300) < 12).astype(float)
    data = pd.DataFrame({"x": marker, "y": np.random.default_rng(0).normal(size=300) - 5 * marker})
    assert first_p_noise(data, 0.2, n_candidates=1000) < 0.001


@pytest.mark.parametrize("size", [1, 300, 1e9])
def test_outliers_hide_no_signal_silently(size):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(250, 40))).add_prefix("x")
    errors = rng.normal(size=250) * np.where(np.arange(250) < 20, size, 1)
    data["y"] = data.x0 + data.x1 - data.x2 + errors
    assert aqr.qscad("y ~ .", data).selected[:3] == ["x0", "x1", "x2"]
    result = aqr.aqfs("y ~ .", data)
    is_warned = any("Gross outliers" in note for note in result.summary().notes)
    assert is_warned == (size > 1) == (not {"x0", "x1", "x2"} <= set(result.selected))
