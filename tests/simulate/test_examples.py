import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from aqr import AqrError
from aqr.simulate import example


@pytest.mark.parametrize("number", [1, 2, 3])
@pytest.mark.parametrize("tau", [0.2, 0.5, 0.7])
def test_a_share_tau_lies_below_the_true_quantile_at_any_spread(number, tau):
    truth = example(number, n=10, p=26)
    rows = truth.draw(20_000)
    below = rows.y < truth.quantile(rows, tau)
    assert_allclose(below.groupby(rows["X1"] > rows["X1"].median()).mean(), tau, atol=0.02)


@pytest.mark.parametrize("number", [1, 2, 3])
@pytest.mark.parametrize("tau", [0.3, 0.5])
def test_the_active_variables_are_those_that_move_the_quantile(number, tau):
    truth = example(number, n=20, p=30)
    data, before = truth.data, truth.quantile(truth.data, tau)
    moved = [
        name
        for name in data.columns[1:]
        if not truth.quantile(data.assign(**{name: data[name] + 0.1}), tau).equals(before)
    ]
    assert moved == truth.active(tau)


def test_the_variables_have_the_papers_distributions():
    data = example(2, n=20_000, p=26).data
    assert_allclose(data.corr().loc["X6", ["X7", "X8", "X20"]], [0.5, 0.25, 0], atol=0.025)
    for name, law in {
        "X1": stats.uniform(0, 12**0.5),
        "X25": stats.uniform,
        "X9": stats.norm,
    }.items():
        assert stats.kstest(data[name], law.cdf).pvalue > 0.001
    data = example(3, n=20_000, p=9).data
    assert_allclose(data.corr().loc["X1", ["X2", "X9"]], 0.5, atol=0.025)
    assert stats.kstest(data.X5, stats.triang(0.5).cdf).pvalue > 0.001


@pytest.mark.parametrize(("number", "expected"), [(1, [0.25, 0.125, 0]), (3, [0.5, 0.5, 0.5])])
def test_a_few_test_columns_have_the_same_law_as_all(number, expected):
    truth = example(number, n=10)
    few = truth._test_rows(20_000, ["X2000", "X22", "X25", "X20"])
    pairs = [("X20", "X22"), ("X22", "X25"), ("X25", "X2000")]
    assert_allclose([few[a].corr(few[b]) for a, b in pairs], expected, atol=0.025)
    assert few.X2000.std() == pytest.approx(few.X2.std(), rel=0.03)
    assert few.y.equals(truth._test_rows(20_000, []).y)


def test_a_seed_gives_the_data_the_slopes_and_the_draws():
    first, again, other = (example(2, n=5, p=26, random_state=seed) for seed in (1, 1, 2))
    pd.testing.assert_frame_equal(first.data, again.data)
    drawn = first.draw(5)
    assert drawn.equals(again.draw(5))
    assert not drawn.equals(first.draw(5))
    assert not np.allclose(first.quantile(drawn), other.quantile(drawn))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: example(4), "1, 2 and 3"),
        (lambda: example(np.array([1, 2])), "1, 2 and 3"),
        (lambda: example(2, p=25), "26 or more"),
        (lambda: example(1, p=10**13), "GB of memory"),
        (lambda: example(1, p=20).draw(0), "n must be"),
        (lambda: example(1, p=20).quantile(pd.DataFrame()), "X1, X6"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(AqrError, match=message):
        call()
