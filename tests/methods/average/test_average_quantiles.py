"""The findings, effects and predictions of ``select="average"`` belong to the tau asked for."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtr, ndtri

import aqr
from aqr._methods.average import priors

SIZES = priors.LOCATION_SIZES
pytestmark = pytest.mark.filterwarnings(
    "error::aqr.AqrWarning", "ignore:.*(chains disagree|past the end of the follow-up)"
)


def table(n, p, seed=0):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(rng.normal(size=(n, p))).add_prefix("x"), rng


def average(data, tau=0.5, formula="y ~ .", **options):
    options = {"draws": 160, "steps": 1, "progress": False} | options
    return aqr.aqfs(formula, data, tau, select="average", **options)


@pytest.fixture(scope="module")
def halves():
    """Treatment stretches the lower half alone, x0 shifts, and x1 stretches the upper half."""
    data, rng = table(3000, 6)
    data["arm"], e = rng.choice(["control", "treated"], 3000), rng.normal(size=3000)
    stretch = np.where(e < 0, 1 + 1.5 * (data.arm == "treated"), 0.5 + 2 * ndtr(data.x1))
    data["y"] = data.x0 + stretch * e
    return data, average(data, [0.1, 0.3, 0.7, 0.9])


def test_a_variable_is_a_finding_only_where_it_acts(halves):
    many = halves[1]
    found = {tau: sorted(names) for tau, names in many.selected.items()}
    assert found == {0.1: ["arm", "x0"], 0.3: ["arm", "x0"], 0.7: ["x0", "x1"], 0.9: ["x0", "x1"]}
    assert many.inclusion.loc["arm", 0.9] < 0.2 > many.inclusion.loc["x1", 0.1]


@pytest.mark.parametrize("tau", [0.1, 0.3, 0.7, 0.9])
def test_effects_and_predictions_are_those_of_the_quantile(halves, tau):
    data, result = halves[0], halves[1][tau]
    truth = 1.5 * min(ndtri(tau), 0)
    control, treated = (result.predict(data.assign(arm=arm)) for arm in ("control", "treated"))
    assert (treated - control).mean() == pytest.approx(truth, abs=0.2)
    curve = result.effects("arm")  # also where it is no finding
    assert abs(np.diff(curve["effect"])[0] - truth) < 3 * curve["se"].sum() < 0.5


def test_a_factor_of_two_levels_has_a_signed_effect_with_an_interval(halves):
    arm = halves[1][0.1].groups.set_index("lead").loc["arm"]
    assert arm.direction == "treated vs control"
    assert arm.lower < 1.5 * ndtri(0.1) < arm.upper < 0
    assert "arm (treated vs control)" in str(halves[1])


def test_any_candidate_has_an_effect_also_after_pickling(halves):
    data, many = halves
    curve = pickle.loads(pickle.dumps(many))[0.9].effects("x5")
    assert curve.index[[0, -1]].tolist() == pytest.approx([data.x5.min(), data.x5.max()], abs=1e-4)
    assert (curve["effect"].abs() < 3.5 * curve["se"]).all()
    assert 0 < curve["se"].median() < 0.1
    assert many.plot_effects(["arm", "x5"], overlay=True).size == 2
    assert len(many.plot_quantiles("x5").lines) >= 4
    with pytest.raises(aqr.AqrError, match=r"'x55' is not among.*x5"):
        many[0.9].effects("x55")


def test_natality_effects_agree_with_the_exact_fits():
    births, taus = aqr.datasets.load_natality().dropna(), [0.05, 0.5, 0.95]
    formula = "weight ~ diabetes + hypertension + gestational_hypertension + sex + babies"
    many, exact = average(births, taus, formula), aqr.aqreg(formula, births, taus)
    rows = {tau: many[tau].groups.set_index("lead") for tau in taus}
    assert rows[0.05].upper["diabetes"] < 0 < rows[0.95].lower["diabetes"]
    assert "diabetes" not in many[0.5].selected
    for tau in taus:
        for name in rows[tau].index.intersection(exact[tau].params.index):
            lower, upper = exact[tau].conf_int(se="ker").loc[name]
            assert lower < rows[tau].effect[name] < upper
            assert rows[tau].lower[name] < exact[tau].params[name] < rows[tau].upper[name]


@pytest.mark.parametrize("shape", ["lower tail", "subgroup", "skew", "cauchy"])
def test_effects_that_least_squares_misses_are_found(shape):
    data, rng = table(500, 100, seed=1)
    u, e = ndtr(data.x0), rng.normal(size=500)
    data["y"] = data.x1 + {
        "lower tail": e * (1 + 4 * u * (e < 0)),
        "subgroup": e + 5 * (rng.random(500) < 0.3 * (u > 0.5)),
        "skew": np.sign(u - 0.5) * (rng.exponential(size=500) - 1),
        "cauchy": 2 * u + rng.standard_cauchy(500),
    }[shape]  # fmt: skip
    assert set().union(*average(data, [0.1, 0.5, 0.9]).selected.values()) == {"x0", "x1"}


def test_probabilities_are_calibrated_and_intervals_cover():
    """The effects are drawn as the prior has them, on 20 columns: too few to get a background."""
    chances, truths, covered = [], [], []
    for seed in range(24):
        data, rng = table(300, 20, seed)
        x = data.to_numpy()
        is_in = rng.permutation(20) < rng.negative_binomial(priors.EXPECTED_VARIABLES, 0.5)
        moves = rng.choice(list(priors.MOVES), 20, p=list(priors.MOVES.values())).T * is_in
        of_location = rng.choice(list(SIZES), 20, p=list(SIZES.values()))
        sizes = [of_location, np.full(20, 0.08), np.full(20, 0.08)]
        slopes = moves * rng.normal(size=(3, 20)) * np.sqrt(sizes)
        is_curve = rng.random((3, 20)) < [[0.4], [0.2], [0.2]]
        bowls = moves * is_curve * rng.normal(size=(3, 20)) * np.sqrt(sizes) * 0.6**0.5
        location, spread, skew = slopes @ x.T + bowls @ (x.T**2 - 1) / 2**0.5
        e = rng.normal(size=300)
        noise = np.exp(0.7 * spread) * (e + 0.4 * skew * (e * e - 1))
        many = average(data.assign(y=location + noise / noise.std()), [0.5, 0.9], draws=80)
        chances += many[0.9].inclusion[data.columns].tolist()
        truths += is_in.tolist()
        for group in many[0.5].groups.itertuples():
            j, ends = int(group.lead[1:]), data[group.lead].quantile([0.1, 0.9]).to_numpy()
            if not moves[2, j]:
                change = np.diff(slopes[0, j] * ends + bowls[0, j] * ends**2 / 2**0.5)[0]
                covered.append(group.lower < change < group.upper)
    frame = pd.DataFrame({"chance": chances, "truth": truths})
    for _, part in frame.groupby(pd.cut(frame.chance, [-1, 0.1, 0.3, 0.9, 1]), observed=False):
        error = np.sqrt((part.chance * (1 - part.chance)).sum())
        assert len(part) >= 15
        assert abs(part.truth.sum() - part.chance.sum()) < 3 * error + 1
    assert np.mean(covered) > 0.85


def test_a_tail_effect_stays_near_the_truth_where_the_spread_almost_vanishes():
    """In these samples of the paper's Example 3, an unbounded Newton step diverges."""
    for seed in (20, 109, 132, 147):
        example = aqr.simulate.example(3, p=26, random_state=seed)
        data = example.data[["y", "X1", "X2", "X3", "X4"]]
        for tau, result in average(data, [0.05, 0.95]).items():
            at = data.X1.quantile([0.1, 0.9]).to_numpy()
            truth = 7 * np.diff(at**2)[0] * ndtri(tau)
            assert np.diff(result.effects("X1", at)["effect"])[0] == pytest.approx(truth, rel=0.5)


@pytest.mark.parametrize("share", [0.1, 0.5])
def test_a_far_subgroup_moves_only_the_quantiles_that_it_holds(share):
    data, rng = table(1500, 1)
    data["t"], level = 1 * (rng.random(1500) < share), rng.random(1500)
    many = average(
        data.assign(y=data.x0 + ndtri(level) + 30 * data.t * (level > 0.75)), [0.1, 0.95]
    )
    effects = (many.predict(data.assign(t=1)) - many.predict(data.assign(t=0))).mean()
    assert effects.tolist() == pytest.approx([0, 30], rel=0.2, abs=1)
    assert np.diff(many[0.95].effects("t")["effect"])[0] == pytest.approx(30, rel=0.2)


def test_columns_that_share_a_wide_spread_with_its_cause_are_not_found():
    """Each marks a few of the rows with the widest errors, whose scores vary the most."""
    false = 0
    for seed in range(8):
        data, rng = table(400, 200, seed)
        is_wide = data.x0 > 0.6
        data.iloc[:, 1:] = 1.0 * (data.iloc[:, 1:] > 0.7).mul(is_wide, axis=0)
        y = rng.normal(size=400) * np.exp(0.6 * data.x0)
        false += len(set(average(data.assign(y=y), 0.9).selected) - {"x0"})
    assert false <= 1


@pytest.mark.parametrize("seed", [0, 1, 6])
def test_a_group_holds_the_true_column_among_more_near_copies_than_are_drawn(seed):
    data, rng = table(300, 800, seed)
    data.iloc[:, :500] = rng.normal(size=(300, 1)) + data.iloc[:, :500].cumsum(axis=1) / 112
    true = f"x{rng.integers(500)}"
    (group,) = average(data.assign(y=data[true] + rng.normal(size=300))).groups_at(0.5).members
    assert true in group
    assert set(group) <= set(data.columns[:500])


def test_near_misses_are_listed_named_and_drawn():
    data, rng = table(120, 40, seed=2)
    noise = rng.normal(size=120)
    noise -= data.x7 * (noise @ data.x7) / (data.x7 @ data.x7)
    result = average(data.assign(y=0.34 * data.x7 + noise), draws=400)
    near = result.groups_at(0.3)
    assert result.groups.empty
    assert near.columns.equals(result.groups.columns)
    assert (near.lead[1], near.direction[1]) == ("x7", "rises")
    assert near.probability[1] == pytest.approx(result.inclusion["x7"], abs=0.1)
    assert "associations()" in result.summary().notes[-1]
    assert "x7" in [text.get_text() for text in result.plot_inclusion().texts]
    with pytest.raises(aqr.AqrError, match="probability"):
        result.groups_at(90)


def test_a_kept_number_bends_and_noise_gains_nothing_over_it():
    genes, rng = table(200, 300)
    age = rng.uniform(-2, 2, 200)
    genes.iloc[:, :20] += np.sin(2 * age)[:, None]
    data = genes.assign(age=age, y=2 * np.sin(2 * age) + rng.normal(size=200))
    result, at = average(data, keep="age"), np.linspace(-1.8, 1.8, 9)
    assert result.selected == ["age"]
    np.testing.assert_allclose(result.effects("age", at)["effect"], 2 * np.sin(2 * at), atol=0.6)
    assert result._selection.gains[0] > 0.3
    gain, error = result._selection.gains_over_kept
    assert abs(gain) < 2.5 * error < 0.05
    assert "not clearly predict better than the kept terms" in result.summary().notes[0]
    assert "±" in dict(result.summary().facts)["Gain over kept terms"]
    splits = aqr.resample("y ~ .", data, select="average", keep="age", splits=2).splits
    np.testing.assert_allclose(splits["qpe"], splits["kept_qpe"], rtol=0.1)


def test_rare_markers_are_not_found_in_heavy_tailed_noise():
    found = []
    for seed in range(20, 26):
        rng = np.random.default_rng(seed)
        markers = pd.DataFrame(1 * (rng.random((150, 200)) < 0.02)).add_prefix("m")
        found += average(markers.loc[:, markers.any()].assign(y=rng.standard_t(2, 150))).selected
    assert len(found) <= 1


def test_repeated_rows_count_once():
    data, rng = table(2150, 40)
    data["y"] = data.x0 + rng.normal(size=2150)
    result, new = average(pd.concat([data[:150]] * 3, ignore_index=True)), data[150:]
    limits = result.predict(new, interval="prediction", alpha=0.2)
    assert result.selected == ["x0"]
    assert new.y.between(limits.lower, limits.upper).mean() == pytest.approx(0.8, abs=0.08)
    assert any(note.startswith("300 rows repeat") for note in result.summary().notes)


def test_nothing_drives_a_quantile_that_stays_on_a_tied_value():
    data, rng = table(400, 5)
    data["y"] = rng.exponential(size=400) * (rng.random(400) < np.where(data.x0 > 0, 0.5, 0.05))
    with pytest.warns(aqr.AqrWarning, match="At tau = 0.2.*stays on it"):
        many = average(data, [0.2, 0.9])
    assert many.selected == {0.2: [], 0.9: ["x0"]}


def test_a_dominant_weight_is_reported():
    data, rng = table(100, 5)
    with pytest.warns(aqr.AqrWarning, match="100 rows count as 4") as caught:
        average(data.assign(y=rng.normal(size=100)), [0.3, 0.7], weights=np.r_[100, np.ones(99)])
    assert sum("count as 4" in str(warning.message) for warning in caught) == 1


def test_a_wild_value_that_moves_a_prediction_draws_a_warning():
    data, rng = table(150, 60)
    result = average(data.assign(y=data.sum(axis=1) + rng.normal(size=150)))
    name = result.inclusion.index[-1]
    with pytest.warns(aqr.AqrWarning, match=f"far beyond the training range of '{name}'"):
        result.predict(data.head(2).assign(**{name: 9999.0}))


def test_fitted_times_do_not_tell_which_rows_were_censored():
    data, rng = table(2120, 300)
    signal = data.iloc[:, :3].sum(axis=1) / 2
    data += signal.to_numpy()[:, None] / 3
    time, end = signal + rng.normal(size=2120), rng.normal(0.3, 1.5, 2120)
    data = data.assign(time=np.exp(np.minimum(time, end)), event=time <= end)
    result = average(data[:120], 0.3, "Surv(log(time), event) ~ .")

    def lean(fitted, rows):
        """The censored rows' excess, beyond what the signal gives them."""
        columns = np.c_[~data.event, signal, np.ones(2120)][rows]
        return np.linalg.lstsq(columns, fitted, rcond=None)[0][0]

    on_new = lean(result.predict(data[120:]), slice(120, None))
    assert lean(result.fittedvalues, slice(120)) == pytest.approx(on_new, abs=0.12)


def test_one_row_makes_no_finding_and_hides_none():
    data, rng = table(160, 30)
    y = data.x0 + rng.normal(size=160)
    with warnings.catch_warnings(action="ignore"):  # it may say that the quantile is flat
        assert average(data.assign(y=np.r_[5.0, np.zeros(159)]), 0.9).selected == []
    assert average(data.assign(y=np.r_[1e12, y[1:]])).selected == ["x0"]
    data["g"] = ["alone", *rng.choice(["a", "b"], 159)]
    assert abs(average(data.assign(y=y), keep="g").resid[0]) < 1
