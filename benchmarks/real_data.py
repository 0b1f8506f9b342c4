"""Judge the selectors on real tables, beside four general-purpose peers.

    python benchmarks/real_data.py predict FOLDER   held-out check loss, and coverage
    python benchmarks/real_data.py plant FOLDER     findings, for effects planted in real columns
    python benchmarks/real_data.py shapes FOLDER     findings, for planted changes of the noise
    python benchmarks/real_data.py shuffle FOLDER   findings, for a shuffled response
    python benchmarks/real_data.py paper            findings, in the paper's simulated settings

FOLDER holds CSV files, compressed or not, with the response first and then numeric columns. The
peers need the ``benchmarks`` extra. With --keep FILE, `predict` measures only what FILE lacks.
"""

import argparse
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import pandas as pd

import aqr

LEVELS = [0.1, 0.5, 0.9]
SELECTORS = ["average", "adaptive", "qbic3"]
WIDE = 200  # columns, from which a table gets planted effects
PAPER = {1: [0.3, 0.5, 0.7], 2: [0.5, 0.7], 3: [0.2, 0.5]}

Tables = dict[str, pd.DataFrame]


def read_tables(folder: Path) -> Tables:
    tables = {}
    for file in sorted(folder.glob("*.csv*")):
        values = pd.read_csv(file).to_numpy(float)
        names = ["y", *(f"x{j}" for j in range(1, values.shape[1]))]
        tables[file.name.partition(".")[0]] = pd.DataFrame(values, columns=names)
    if not tables:
        raise SystemExit(f"{folder} has no CSV file.")
    return tables


def around_the_mean(means: np.ndarray, errors: np.ndarray) -> np.ndarray:
    return np.add.outer(means, np.quantile(errors, LEVELS, method="weibull"))


def ridge(x: np.ndarray, y: np.ndarray, new: np.ndarray) -> np.ndarray:
    from sklearn.linear_model import RidgeCV

    penalties = np.geomspace(1e-3, 1e6, 28)
    model = RidgeCV(penalties, scoring="neg_mean_squared_error", store_cv_results=True).fit(x, y)
    left_out = model.cv_results_[:, penalties.searchsorted(model.alpha_)]
    return around_the_mean(model.predict(new), y - left_out)


def elastic_net(x: np.ndarray, y: np.ndarray, new: np.ndarray) -> np.ndarray:
    from sklearn.linear_model import ElasticNet, ElasticNetCV
    from sklearn.model_selection import KFold, cross_val_predict

    folds = KFold(5, shuffle=True, random_state=1)
    search = ElasticNetCV(alphas=25, eps=0.003, cv=folds, tol=0.001, max_iter=500).fit(x, y)
    model = ElasticNet(search.alpha_, tol=0.001, max_iter=2000)
    errors = y - cross_val_predict(model, x, y, cv=folds)
    return around_the_mean(model.fit(x, y).predict(new), errors)


def forest(x: np.ndarray, y: np.ndarray, new: np.ndarray) -> np.ndarray:
    from quantile_forest import RandomForestQuantileRegressor as Forest

    model = Forest(n_estimators=200, max_features=0.2, min_samples_leaf=5, random_state=1)
    return model.fit(x, y).predict(new, quantiles=LEVELS)


def boosted_trees(x: np.ndarray, y: np.ndarray, new: np.ndarray) -> np.ndarray:
    from sklearn.ensemble import GradientBoostingRegressor as Trees

    options = {"loss": "quantile", "subsample": 0.7, "max_features": "sqrt", "random_state": 1}
    columns = [Trees(alpha=level, **options).fit(x, y).predict(new) for level in LEVELS]
    return np.sort(columns, axis=0).T


PEERS: dict[str, Callable[..., np.ndarray]] = {
    "ridge": ridge, "elastic net": elastic_net, "forest": forest, "boosted trees": boosted_trees,
}  # fmt: skip


def quantiles(method: str, training: pd.DataFrame, test: pd.DataFrame) -> np.ndarray:
    if method not in PEERS:
        fitted = aqr.aqfs("y ~ .", training, LEVELS, select=method, progress=False)
        return fitted.predict(test).to_numpy()
    centre, unit = training.mean(), training.std().where(lambda sd: sd > 0, np.inf)
    rows, new = (((part - centre) / unit).to_numpy() for part in (training, test))
    return centre["y"] + unit["y"] * PEERS[method](rows[:, 1:], rows[:, 0], new[:, 1:])


def held_out(method: str, table: pd.DataFrame, seed: int) -> tuple[float, float]:
    """Return the five-fold mean check loss, and the share of rows within the outer quantiles."""
    folds = np.random.default_rng(seed).permutation(len(table)) % 5
    residuals = np.vstack(
        [
            test[["y"]].to_numpy() - quantiles(method, table.drop(test.index), test)
            for _, test in table.groupby(folds)
        ]
    )
    losses = np.maximum(residuals * LEVELS, residuals * np.subtract(LEVELS, 1))
    return losses.mean(), np.mean((residuals[:, 0] >= 0) & (residuals[:, -1] <= 0))


def predict(tables: Tables, methods: list[str], seed: int, keep: Path | None) -> None:
    columns = ["table", "method", "seed", "loss", "coverage"]
    known = pd.read_csv(keep) if keep and keep.exists() else pd.DataFrame(columns=columns)
    rows = {tuple(row[:3]): row for row in known.to_numpy().tolist()}
    wanted = [(name, method, seed) for method in [*PEERS, *methods] for name in tables]
    for name, method, _ in wanted:
        if (name, method, seed) not in rows:
            rows[name, method, seed] = [name, method, seed, *held_out(method, tables[name], seed)]
            if keep:
                pd.DataFrame(rows.values(), columns=columns).to_csv(keep, index=False)
    frame = pd.DataFrame([rows[key] for key in wanted], columns=columns)
    losses, coverage = (frame.pivot(index="table", columns="method", values=v) for v in columns[3:])
    ratios = losses.div(losses[list(PEERS)].min(axis=1), axis=0)
    print(ratios.assign(best=losses[list(PEERS)].idxmin(axis=1)).round(2).to_string(), "\n")
    overall = {
        "loss over the best peer's": np.exp(np.log(ratios).mean()),
        "worst table": ratios.max(),
        "80% range covers": coverage.mean(),
        "least": coverage.min(),
    }
    print(pd.DataFrame(overall).round(3).to_string())


def findings(result: aqr.AQFSResult) -> list[set]:
    """A selected term counts as a group of one."""
    if hasattr(result, "groups"):
        return list(map(set, result.groups["members"]))
    return [{name} for name in result.selected]


def planted(table: pd.DataFrame, share: float, rng: np.random.Generator) -> tuple[np.ndarray, set]:
    """Return a response with that share from a line, a plateau and a bowl, and their columns."""
    columns = table.drop(columns="y")
    varied = columns.columns[(columns != columns.median()).mean() > 0.1]
    chosen = rng.choice(varied, 3, replace=False)
    signal = np.zeros(len(table))
    for name, shape in zip(
        chosen, [np.positive, lambda z: np.tanh(1.5 * z), np.square], strict=True
    ):
        x = columns[name].to_numpy()
        z = np.clip((x - x.mean()) / x.std(), -3, 3)
        effect = shape(z) if len(set(z)) > 3 else z
        signal += rng.choice([-1, 1]) * effect / effect.std()
    noise = rng.standard_t(5, len(table)) * 0.6**0.5  # of variance 1
    return signal / signal.std() * share**0.5 + noise * (1 - share) ** 0.5, set(chosen)


def tally(runs: Iterator[tuple[list[set], set]]) -> dict[str, float]:
    """Sum up each run's groups and true columns."""
    rows = [
        {
            "effects": len(truth),
            "found": len(truth & set().union(*groups)),
            "findings": len(groups),
            "false": sum(not group & truth for group in groups),
            "columns": sum(map(len, groups)),
            "lone columns": sum(len(group) == 1 for group in groups),
            "runs with all": truth <= set().union(*groups),
            "runs with none": not groups,
            "runs": 1,
        }
        for groups, truth in runs
    ]
    return pd.DataFrame(rows).sum().to_dict()


def search(tables: Tables, method: str, task: str, runs: int, seed: int) -> dict[str, float]:
    def each_run() -> Iterator[tuple[list[set], set]]:
        rng = np.random.default_rng(seed)
        for table in tables.values():
            for run in range(runs if task == "shuffle" or table.shape[1] > WIDE else 0):
                if task == "shuffle":
                    y, truth = rng.permutation(table["y"]), set()
                else:
                    y, truth = planted(table, [0.5, 0.8][run % 2], rng)
                result = aqr.aqfs("y ~ .", table.assign(y=y), 0.3, select=method, progress=False)
                yield findings(result), truth

    return tally(each_run())


# Noise whose law changes with a column's rank u, from a standard normal e.
SHAPES: dict[str, Callable[..., np.ndarray]] = {
    "spread": lambda u, e, rng: (0.6 + 1.4 * u) * e,
    "upper tail": lambda u, e, rng: e + 4 * u * np.maximum(e, 0),
    "subgroup": lambda u, e, rng: e + 4 * rng.binomial(1, 0.3 * u),
    "skew": lambda u, e, rng: np.sign(u - 0.5) * (rng.exponential(size=len(u)) - 1),
    "Cauchy": lambda u, e, rng: 2.5 * u + e / rng.normal(size=len(u)),
}


def shapes(tables: Tables, method: str, runs: int, seed: int) -> pd.DataFrame:
    """One column shifts the response and one changes its noise. A finding at any level counts."""
    rng, outcomes = np.random.default_rng(seed), {name: [] for name in SHAPES}
    for table in tables.values():
        if min(table.shape) <= WIDE:
            continue
        ranks = table.drop(columns="y").rank(pct=True)
        for name, noise in list(SHAPES.items()) * runs:
            shifting, shaping = rng.choice(ranks.columns[ranks.std() > 0.22], 2, replace=False)
            y = 3 * ranks[shifting] + noise(ranks[shaping], rng.normal(size=len(table)), rng)
            many = aqr.aqfs("y ~ .", table.assign(y=y), LEVELS, select=method, progress=False)
            groups = {frozenset(group) for tau in LEVELS for group in findings(many[tau])}
            false = sum(not group & {shifting, shaping} for group in groups)
            found = [any(column in group for group in groups) for column in (shifting, shaping)]
            outcomes[name].append([1, *found, len(groups), false])
    columns = ["runs", "shifts found", "shapes found", "findings", "false"]
    return pd.DataFrame({name: np.sum(rows, axis=0) for name, rows in outcomes.items()}, columns).T


def paper(method: str, runs: int, seed: int) -> pd.DataFrame:
    rows = {}
    for number, taus in PAPER.items():
        outcomes = []
        for run in range(runs):
            example = aqr.simulate.example(number, random_state=seed * runs + run)
            many = aqr.aqfs("y ~ .", example.data, taus, select=method, progress=False)
            outcomes.append([(findings(many[tau]), set(example.active(tau))) for tau in taus])
        for tau, column in zip(taus, zip(*outcomes, strict=True), strict=True):
            rows[f"Example {number}, tau {tau}"] = tally(iter(column))
    return pd.DataFrame(rows).T


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("task", choices=["predict", "plant", "shapes", "shuffle", "paper"])
    parser.add_argument("folder", type=Path, nargs="?")
    parser.add_argument("--select", nargs="*", default=SELECTORS)
    parser.add_argument("--runs", type=int, help="for each table (4), or each setting (100)")
    parser.add_argument("--seed", type=int, default=11)
    parser.add_argument("--keep", type=Path, metavar="FILE")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    if options.task == "paper":
        for method in options.select:
            print(method, paper(method, options.runs or 100, options.seed).to_string(), sep="\n")
        return
    if options.folder is None:
        parser.error(f"{options.task} needs a FOLDER")
    tables = read_tables(options.folder)
    if options.task == "predict":
        predict(tables, options.select, options.seed, options.keep)
        return
    if options.task == "shapes":
        for method in options.select:
            table = shapes(tables, method, options.runs or 2, options.seed)
            print(method, table.to_string(), sep="\n")
        return
    arguments = options.task, options.runs or 4, options.seed
    print(pd.DataFrame({m: search(tables, m, *arguments) for m in options.select}).T.to_string())


if __name__ == "__main__":
    main()
