"""Measure the level of each test and the coverage of each interval, on simulated data.

    python benchmarks/error_rates.py [--reps 100] [--rows 60 250 1000] [--cells FILE.csv]

It prints each measure by kind of data, by n and by tau. A run that draws a warning about its
inference is counted under "warned", and left out of the measures that the warning is about.
"""

import argparse
import warnings
from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd
from scipy import stats

import aqr

TAUS = [0.1, 0.5, 0.9]
LAWS = {
    "normal": stats.norm(),
    "skewed": stats.expon(),
    "heavy-tailed": stats.t(2),
    "heteroscedastic": stats.norm(),
    "tied": stats.norm(),
    "coarse": stats.norm(),
    "weighted": stats.norm(),
}
STEPS = {"tied": 0.1, "coarse": 0.5}  # to which the response is rounded; no term moves it
MODEL, TRUE_TERMS = "y ~ a + I(b) + idle + group", ["a", "I(b)"]
NOISE_COLUMNS = 60


def simulate(kind: str, n: int, rng: np.random.Generator) -> tuple[pd.DataFrame, Callable]:
    """Return a table, and the function that gives its true quantiles. Only a and b matter."""
    a, b = rng.uniform(0, 2, n), rng.normal(size=n)
    data = pd.DataFrame({"a": a, "b": b, "idle": a + rng.normal(size=n)})
    data["group"] = rng.permutation(np.repeat(list("pqr"), -(-n // 3)))[:n]
    data["w"] = 1.0
    if kind == "weighted":
        data["w"] = np.where(data["group"] == "p", 3, 1) * rng.uniform(0.5, 1.5, n)

    def quantile(rows: pd.DataFrame, tau: float | np.ndarray) -> np.ndarray:
        error = LAWS[kind].ppf(tau) * np.ones(len(rows))
        if kind in STEPS:
            return np.round(error / STEPS[kind]) * STEPS[kind]
        return np.asarray(
            rows.a**2 + rows.b + error * (0.3 + rows.a) ** (kind == "heteroscedastic")
        )

    return data.assign(y=quantile(data, rng.random(n))), quantile


def noise_columns(data: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """Return numbers that are correlated with b, counts of 0 to 2, and rare flags."""
    shape = len(data), NOISE_COLUMNS // 3
    flags = rng.random(shape) < 0.03
    flags[rng.integers(len(data), size=shape[1]), range(shape[1])] = True
    parts = {
        "x": data[["b"]].to_numpy() + rng.normal(size=shape),
        "count": rng.binomial(2, 0.25, shape),
        "flag": flags,
    }
    return pd.concat([pd.DataFrame(v).add_prefix(name) for name, v in parts.items()], axis=1)


def covered(limits: pd.DataFrame, truth: np.ndarray | float) -> float:
    return float(np.mean((limits["lower"] <= truth + 1e-9) & (truth - 1e-9 <= limits["upper"])))


def inference(fit: aqr.AdditiveFit, data: pd.DataFrame, quantile: Callable) -> dict[str, float]:
    grid, tau = pd.DataFrame({"a": np.linspace(0.1, 1.9, 10), "b": 0.0}), fit.tau
    effect = quantile(grid, tau) - quantile(data.assign(b=0.0), tau).mean()
    slope = quantile(grid.assign(b=1.0), tau)[0] - quantile(grid, tau)[0]
    limits = fit.conf_int().filter(regex=r"I\(b\)|idle|group", axis=0)
    return {
        "Wald test": np.mean(fit.wald_tests().loc[["idle", "group"], "p"] < 0.05),
        "coefficient": covered(limits, np.where(limits.index == "I(b)", slope, 0)),
        "band": covered(fit.effects("a", grid["a"]), effect),
        "quantile": covered(fit.predict(interval=True), quantile(data, tau)),
    }


def one_run(kind: str, n: int, rng: np.random.Generator) -> Iterator[dict[str, float]]:
    (data, quantile), (new, _) = simulate(kind, n, rng), simulate(kind, 200, rng)
    weights = data["w"] if kind == "weighted" else None
    many = aqr.aqreg(MODEL, data, TAUS, weights=weights)
    smaller = aqr.aqreg("y ~ a + I(b)", data, TAUS, weights=weights)
    wide = data[["y", "a", "b"]].join(noise_columns(data, rng))
    paths = aqr.aqfs(
        "y ~ . - b", wide, TAUS, keep=TRUE_TERMS, weights=weights, steps=1, select=None
    )
    rows = []
    for tau, fit in many.items():
        row = {"tau": tau, "p_noise": paths[tau].path["p_noise"].iloc[0] < 0.05}
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", aqr.AqrWarning)
            tests = {
                "term test": np.mean(fit.rank_tests().loc[["idle", "group"], "p"] < 0.05),
                "anova": aqr.anova(smaller[tau], fit)["p"].item() < 0.05,
            }
            row |= {} if caught else tests
            measures = inference(fit, data, quantile)
            row |= {} if caught else measures
        row["new response"] = covered(fit.predict(new, interval="prediction"), new["y"])
        rows.append({"warned": bool(caught), **row})
    if not any(row["warned"] for row in rows):
        p = many.test_equal_effects()["p"]
        for row in rows:
            row["equal effects"] = np.mean(p[["I(b)", "idle", "group"]] < 0.05)
            if kind != "heteroscedastic":
                row["equal effects, joint"] = p.iloc[0] < 0.05
    yield from rows


def tabulate(runs: pd.DataFrame) -> pd.DataFrame:
    """Return each measure in per cent: by kind of data, by n, and by tau."""
    measures = runs.drop(columns=["kind", "n", "tau"]).astype(float)
    parts = {name: measures.groupby(runs[name], sort=False).mean() for name in ("kind", "n", "tau")}
    return 100 * pd.concat(parts)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--reps", type=int, default=100)
    parser.add_argument("--rows", type=int, nargs="+", default=[60, 250, 1000])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--cells", help="write every kind, n and tau to this CSV file")
    options = parser.parse_args()
    warnings.simplefilter("ignore", aqr.AqrWarning)
    runs = pd.DataFrame(
        {"kind": kind, "n": n, **row}
        for number, kind in enumerate(LAWS)
        for n in options.rows
        for rep in range(options.reps)
        for row in one_run(kind, n, np.random.default_rng([options.seed, number, n, rep]))
    )
    if options.cells:
        cells = runs.set_index(["kind", "n", "tau"]).astype(float).groupby(level=[0, 1, 2])
        (100 * cells.mean()).round(1).to_csv(options.cells)
    print(tabulate(runs).round(1).to_string(na_rep=""))


if __name__ == "__main__":
    main()
