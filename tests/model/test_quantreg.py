"""QuantReg's part in the reported fit."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from oracles import highs_loss, summed_loss
from statsmodels.regression.quantile_regression import QuantReg

import aqr
from aqr._engine.simplex.solver import QuantileSimplex, fit_quantile


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(2, 151))
    return pd.DataFrame({"a": a, "b": b, "y": 50 + a + b + rng.normal(size=151)})


def nudge_quantreg(monkeypatch, size):
    honest = QuantReg.fit

    def fit(self, **options):
        results = honest(self, **options)
        results._results.params[:] += size
        return results

    monkeypatch.setattr(QuantReg, "fit", fit)


@pytest.mark.parametrize("size", [1, 1e15, np.inf])
def test_a_poor_answer_is_finished_with_a_warning(data, monkeypatch, size):
    nudge_quantreg(monkeypatch, size)
    fit = aqr.aqreg("y ~ I(a) + I(b)", data, 0.3)
    with pytest.warns(aqr.AqrWarning, match="far from the best fit"):
        residuals = data.y - fit.predict(data)
    assert summed_loss(residuals, 0.3) == pytest.approx(highs_loss(data[["a", "b"]], data.y, 0.3))


def test_pivots_from_a_good_start_are_few():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(500, 20)), 7 + rng.normal(size=500)
    cold, warm = fit_quantile(x, y, 0.3), QuantileSimplex(y, 0.3)
    warm.add(x, start=lambda design: cold.orthonormal_coefficients + 1e-7)
    np.testing.assert_allclose(warm.coefficients(), cold.coefficients(), 1e-9)
    assert warm._vertex.pivots < 0.6 * cold._vertex.pivots


def test_with_solver_statsmodels_its_answer_stands(data, monkeypatch):
    result = aqr.aqfs("y ~ I(a) + I(b)", data, 0.3, select=None, solver="statsmodels")
    honest, nudged = result.reselect(size=2).fit, result.fit
    before = honest.params
    nudge_quantreg(monkeypatch, 1e-3)
    assert 1e-4 < (nudged.params - before).abs().max() < 1e-2
    assert nudged.loss == pytest.approx(summed_loss(data.y - nudged.predict(data), 0.3))
    assert nudged.loss > honest.loss


@pytest.mark.parametrize("tau", [0.02, 0.5, 0.95])
@pytest.mark.parametrize("spoil", [np.round, np.exp, lambda y: y.mask(y.index < 9, 1e12)])
def test_awkward_responses_draw_no_warning(data, tau, spoil):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        fit = aqr.aqreg("y ~ a + b", data.assign(y=spoil(data.y - 50)), tau)
        assert summed_loss(fit._design.y - fit.fittedvalues, tau) == pytest.approx(fit.loss)


@pytest.mark.parametrize("weights", [None, np.linspace(0.2, 5, 151)])
def test_the_statsmodels_results_predict_from_a_table(data, weights):
    fit = aqr.aqreg("y ~ a + I(b)", data, weights=weights)
    results, new = pickle.loads(pickle.dumps(fit.statsmodels)), data[5:9]
    matrix = pd.DataFrame(fit._design.matrix, columns=fit.params.index)[5:9]
    for given in (new, new.to_dict("list"), matrix, matrix.to_numpy()):
        np.testing.assert_allclose(results.predict(given), fit.predict(new))
    np.testing.assert_allclose(results.predict(), fit.fittedvalues)
    constant = highs_loss(data[[]], data.y, 0.5, weights)
    assert results.prsquared == pytest.approx(1 - fit.loss / constant)
