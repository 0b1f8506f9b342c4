"""How well s(x) finds a curve, and whether its bands and tests keep their level. Simulated data.

    python benchmarks/smooths.py accuracy [--repeats N] [--no-r]
    python benchmarks/smooths.py tests [--repeats N]

"accuracy" sets s(x) against the best bs(x, df=) for each design, which is found by knowing the
truth, and against R's quantreg::rqss (smooths.R). It also gives the coverage of the 95% band.
"""

import argparse
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.stats import norm

import aqr

SEED, NOISE = 7_041, 0.4
RQSS_TABLES = 10  # it is slow, so it gets only the first of the tables
# Each curve on (0, 1), the largest fixed df that is tried for it, and its number of tables. The
# errors of small fits vary most.
CURVES = {
    "line": (lambda x: 1 - 1.5 * x, 3, 60),
    "slow bend": (lambda x: 1.5 * np.log1p(4 * x), 5, 60),
    "three waves": (lambda x: 0.8 * np.cos(6 * np.pi * x), 18, 15),
    "sharp peak": (lambda x: 2 / (1 + ((x - 0.6) / 0.04) ** 2), 36, 15),
}


def rmse(errors: np.ndarray) -> np.ndarray:
    """Return the root mean square over the first axis, the repeats, and the last, the rows."""
    return np.sqrt(np.mean(np.square(errors), axis=(0, -1)))


def rqss(tables: list[pd.DataFrame], tau: float) -> np.ndarray:
    """Return the fitted values, by table and then by lambda. Last come those that SIC chooses."""
    with tempfile.TemporaryDirectory() as folder:
        given, fitted = Path(folder, "given.csv"), Path(folder, "fitted.csv")
        pd.concat(tables, keys=range(len(tables)), names=["table", "row"]).to_csv(given)
        script = Path(__file__).with_suffix(".R")
        subprocess.run(["Rscript", script, given, str(tau), fitted], check=True)
        return np.loadtxt(fitted).reshape(len(tables), -1, len(tables[0]))


def one_design(
    name: str, n: int, tau: float, repeats: int | None, with_r: bool
) -> dict[str, object]:
    curve, largest, usual = CURVES[name]
    rng = np.random.default_rng([SEED, n, round(100 * tau), list(CURVES).index(name)])
    x = rng.random((repeats or usual, n))
    y, truth = curve(x) + NOISE * rng.normal(size=x.shape), curve(x) + NOISE * norm.ppf(tau)
    tables = [pd.DataFrame({"x": xs, "y": ys}) for xs, ys in zip(x, y, strict=True)]
    sizes = range(1, largest + 1)
    residuals = [[aqr.aqreg("y ~ x", t, tau, spline_df=k).resid for k in sizes] for t in tables]
    errors = (y - truth)[:, None] - np.array(residuals)
    fixed = rmse(errors)
    fits = [aqr.aqreg("y ~ s(x)", table, tau) for table in tables]
    fitted, lower, upper = np.array([fit.predict(interval=True) for fit in fits]).transpose(2, 0, 1)
    row = {
        "curve": name, "n": n, "tau": tau, "best df": 1 + fixed.argmin(), "its RMSE": fixed.min(),
        "s(x)": rmse(fitted - truth) / fixed.min(),
        "mean df": np.mean([len(fit.params) - 1 for fit in fits]),
        "band covers": np.mean((lower <= truth) & (truth <= upper)),
    }  # fmt: skip
    if with_r:
        first = slice(RQSS_TABLES)
        ratios = rmse(rqss(tables[first], tau) - truth[first, None])
        ratios /= rmse(errors[first, fixed.argmin()])
        row |= {"rqss, SIC": ratios[-1], "rqss, best": ratios[:-1].min()}
    print(*row.values(), file=sys.stderr)  # as progress
    return row


def null_p_values(rng: np.random.Generator, n: int, tau: float) -> dict[str, float]:
    """Return p-values of true nulls, beside a curve in x that is correlated with z."""
    x = rng.random(n)
    data = pd.DataFrame({"x": x, "z": x + 0.3 * rng.normal(size=n), "g": rng.choice(["a", "b"], n)})
    data["y"] = CURVES["slow bend"][0](x) + NOISE * rng.standard_t(5, n)
    data["straight"] = x + NOISE * rng.standard_t(5, n)

    def fit(formula: str) -> aqr.AdditiveFit:
        return aqr.aqreg(formula, data, tau)

    slope = fit("y ~ s(x) + I(z)")
    many = aqr.aqreg("y ~ s(x)", data, [0.25, tau])
    return {
        "s(z) beside s(x)": fit("y ~ s(x) + s(z)").rank_tests()["p"].iloc[1],
        "I(z) beside s(x)": slope.rank_tests()["p"].iloc[1],
        "the same, by t test": slope.pvalues["I(z)"],
        "I(x) within s(x)": aqr.anova(fit("straight ~ I(x)"), fit("straight ~ s(x)"))["p"].item(),
        "s(x) within s(x, by=g)": aqr.anova(fit("y ~ g + s(x)"), fit("y ~ s(x, by=g)"))["p"].item(),
        "equal effects": many.test_equal_effects()["p"].iloc[0],
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("part", choices=["accuracy", "tests"])
    parser.add_argument("--repeats", type=int)
    parser.add_argument("--no-r", action="store_true", help="leave out rqss")
    options = parser.parse_args()
    warnings.simplefilter("ignore", aqr.AqrWarning)
    designs = [(n, tau) for n in (200, 1000) for tau in (0.5, 0.9)]
    if options.part == "accuracy":
        repeats, with_r = options.repeats, not options.no_r
        rows = [one_design(name, *design, repeats, with_r) for name in CURVES for design in designs]
        print("The columns s(x) and rqss are RMSEs over that of the best df.")
        print(pd.DataFrame(rows).round(3).to_string(index=False))
        return
    rates = {}
    for tau in (0.5, 0.9):
        rng = np.random.default_rng([SEED, round(100 * tau)])
        draws = [null_p_values(rng, 200, tau) for _ in range(options.repeats or 150)]
        rates[tau] = (pd.DataFrame(draws) < 0.05).mean()
    print("The share of true nulls rejected at 5%, with 200 rows, by tau.")
    print(pd.DataFrame(rates).round(3).to_string())


if __name__ == "__main__":
    main()
