"""Measure what is found, and the error rates, on simulated censored times and clustered rows.

    python benchmarks/survival_and_clusters.py [PART ...] [--reps 100] [--seed 0] [--select ...]

The parts are times, times-null, times-intervals, clusters, clusters-null and clusters-intervals.
The null and interval parts take four times as many data sets.
"""

import argparse
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import aqr

Rows = Iterator[dict[str, Any]]

WIDTH = 1000
CENSORING = ("unrelated", "by X1", "by X2")  # X1 drives the time, and X2 does not
DRIVERS = {"X1", "X10", "X20"}
N_CLUSTERS, SIZE = 40, 8
KINDS = {"between": 1.0, "within": 0.0, "both": 0.5}  # the share of variance between clusters


def frame(matrix: np.ndarray) -> pd.DataFrame:
    return pd.DataFrame(matrix, columns=[f"X{j + 1}" for j in range(matrix.shape[1])])


def centre(x: pd.DataFrame) -> pd.Series:
    return 0.6 * x.X1 - 0.6 * x.X10 + 0.5 * np.tanh(2 * x.X20)


def censor(x: pd.DataFrame, times: Any, how: str, rng: np.random.Generator) -> pd.DataFrame:
    """Follow each row for an exponential time, of mean 5 on the log scale, and at most 3.5."""
    scale = 1 if how == "unrelated" else np.exp(-x[how.removeprefix("by ")])
    limits = np.minimum(rng.exponential(5, len(x)) * scale, 3.5)
    return x.assign(time=np.minimum(times, limits), event=times <= limits)


def times(rng: np.random.Generator, selectors: list[str]) -> Rows:
    x, new = frame(rng.normal(size=(300, WIDTH))), frame(rng.normal(size=(1000, WIDTH)))
    true, later = (np.exp(centre(t) + 0.5 * rng.normal(size=len(t))) for t in (x, new))
    for how in CENSORING[:2]:
        data = censor(x, true, how, rng)
        calls = [("Surv(log(time), event) ~ .", select) for select in selectors]
        calls += [("Surv(time, event) ~ .", "qbic1"), ("log(time) ~ . - event", "qbic1")]
        for formula, select in calls:
            result = aqr.aqfs(formula, data, 0.3, select=select)
            observed = np.log(later) if "log" in formula else later
            yield {
                "case": f"{how}: {formula.partition(' ~')[0]}, {select}",
                "censored": 1 - data.event.mean(),
                "all three": set(result.selected) >= DRIVERS,
                "terms": len(result.selected),
                "below": np.mean(observed < result.predict(new)),
            }


def times_null(rng: np.random.Generator, selectors: list[str]) -> Rows:
    x = frame(rng.normal(size=(300, WIDTH)))
    for how in CENSORING[::2]:
        data = censor(x, np.exp(rng.normal(size=300)), how, rng)
        path = aqr.aqfs("Surv(log(time), event) ~ .", data, 0.3, steps=1).path
        yield {"case": how, "p_noise < 0.05": path.p_noise.iloc[0] < 0.05}


def inference(fit: Any, truth: dict[str, float], idle: list[str]) -> dict[str, Any]:
    limits, tests = fit.conf_int(), fit.rank_tests().p
    covers = {f"covers {t}": limits.lower[t] <= b <= limits.upper[t] for t, b in truth.items()}
    return covers | {f"rejects {term}": tests[term] < 0.05 for term in idle}


def times_intervals(rng: np.random.Generator, selectors: list[str]) -> Rows:
    x = frame(rng.normal(size=(300, 2)))
    how = CENSORING[rng.integers(3)]
    data = censor(x, np.exp(0.6 * x.X1 + 0.5 * rng.normal(size=300)), how, rng)
    fit = aqr.aqreg("Surv(log(time), event) ~ I(X1) + I(X2)", data, 0.3)
    truth = {"Intercept": 0.5 * stats.norm.ppf(0.3), "I(X1)": 0.6, "I(X2)": 0}
    yield {"case": "all three kinds of censoring", **inference(fit, truth, ["I(X2)"])}


def clustered(shares: Any, rng: np.random.Generator) -> np.ndarray:
    """Return standard normal columns, each with its share of variance between the clusters."""
    between = rng.normal(size=(N_CLUSTERS, len(shares))).repeat(SIZE, axis=0)
    return between * np.sqrt(shares) + rng.normal(size=between.shape) * np.sqrt(
        1 - np.array(shares)
    )


def cohort(shares: Any, slopes: list[float], rng: np.random.Generator) -> pd.DataFrame:
    x = clustered(shares, rng)
    y = x[:, : len(slopes)] @ slopes + clustered([0.5], rng)[:, 0]
    return frame(x).assign(y=y, id=np.arange(N_CLUSTERS).repeat(SIZE))


def clusters(rng: np.random.Generator, selectors: list[str]) -> Rows:
    data = cohort(np.resize(list(KINDS.values()), WIDTH), [1.0, 0.5], rng)
    for select, cluster in [*((select, "id") for select in selectors), ("qbic1", None)]:
        result = aqr.aqfs("y ~ . - id", data, select=select, cluster=cluster)
        clear = set(result.path.query("p_noise < 0.05").term)
        yield {
            "case": select if cluster else f"{select}, ignoring the clusters",
            "between found": "X1" in result.selected,
            "within found": "X2" in result.selected,
            "false terms": len(set(result.selected) - {"X1", "X2"}),
            "between: p_noise < 0.05": "X1" in clear,
            "within: p_noise < 0.05": "X2" in clear,
        }


def clusters_null(rng: np.random.Generator, selectors: list[str]) -> Rows:
    for kind, share in KINDS.items():
        data = cohort([share] * WIDTH, [], rng)
        many = aqr.aqfs("y ~ .", data, [0.1, 0.25, 0.5], steps=1, cluster="id")
        alarms = {f"tau {tau}": r.path.p_noise.iloc[0] < 0.05 for tau, r in many.items()}
        plain = aqr.aqfs("y ~ . - id", data, steps=1).path.p_noise.iloc[0]
        yield {"case": f"p_noise < 0.05, {kind}", **alarms, "0.5, ignoring": plain < 0.05}


def clusters_intervals(rng: np.random.Generator, selectors: list[str]) -> Rows:
    data = cohort(list(KINDS.values()) * 2, [1.0, 1.0, 1.0], rng)
    terms = [f"I(X{j})" for j in range(1, 7)]
    many = aqr.aqreg(f"y ~ {' + '.join(terms)}", data, [0.25, 0.5], cluster="id")
    differ = many.test_equal_effects().p.iloc[0] < 0.05
    for tau, fit in many.items():
        rates = inference(fit, dict.fromkeys(terms[:3], 1.0), terms[3:])
        yield {"case": f"tau {tau}", **rates, "rejects equal effects": differ}


PARTS = [times, times_null, times_intervals, clusters, clusters_null, clusters_intervals]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("parts", nargs="*", metavar="PART")
    parser.add_argument("--reps", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--select", nargs="+", default=["qbic1", "qbic3", "adaptive"])
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    parts = {part.__name__.replace("_", "-"): part for part in PARTS}
    for name in arguments.parts or parts:
        reps = arguments.reps * (4 if "-" in name else 1)
        seeds = (np.random.default_rng([arguments.seed, rep]) for rep in range(reps))
        rows = pd.DataFrame(row for rng in seeds for row in parts[name](rng, arguments.select))
        means = rows.groupby("case", sort=False).mean()
        print(f"\n{name}, {reps} data sets\n{means.round(3).to_string()}", flush=True)


if __name__ == "__main__":
    main()
