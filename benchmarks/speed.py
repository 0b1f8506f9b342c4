"""Time aqr beside its peers, and measure how its time and memory grow.

    python benchmarks/speed.py [SECTION ...] [--reference SCRIPT.R]

Data without a name are simulated. The sections "ratios" and "long_fit" need R with quantreg,
"averaging" scikit-learn, and "growth" 8 GB of memory. --reference adds a second peer to "ratios",
which takes the arguments of baseline.R and prints as it does.
"""

import argparse
import os
import re
import shlex
import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings
from collections.abc import Callable, Collection, Iterator
from functools import partial
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import aqr

TAU = 0.5
# n, p, steps and spline_df
SIZES = [(300, 3000, 52, 3), (64, 24_531, 15, 2), (1000, 10_000, 50, 3), (20_000, 500, 15, 7)]
ONE_THREAD = {"NUMBA_NUM_THREADS": "1"}

Row = dict[str, object]


def least_time(call: Callable[[], object], repeats: int = 3) -> float:
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return min(times)


def on_one_thread(call: Callable[[], float]) -> float:
    with patch.dict(os.environ, ONE_THREAD), threadpool_limits(1):
        return call()


def _spread(ratios: pd.Series) -> str:
    return f"{ratios.median():.2g} ({ratios.min():.2g} to {ratios.max():.2g})"


def ratios(peers: dict[str, Path]) -> Iterator[Row]:
    """The whole warm call from a DataFrame, against R's faster method, in alternating rounds."""
    for size in SIZES:
        yield _ratio(peers, *size)


def _ratio(peers: dict[str, Path], n: int, p: int, steps: int, spline_df: int) -> Row:
    data = aqr.simulate.example(2, n, p).data

    def call() -> aqr.AQFSResult:
        return aqr.aqfs("y ~ .", data, TAU, steps=steps, spline_df=spline_df)

    def in_r(script: Path, method: str) -> list[str]:
        command = ["Rscript", script, file, str(TAU), str(steps), str(spline_df), method]
        return subprocess.check_output(command, text=True).split()

    def one_round(method: str) -> dict[str, float]:
        """A shared machine's speed drifts, so a round times every side, as the best of 3."""
        times = {name: float(in_r(script, method)[0]) for name, script in peers.items()}
        return times | {"aqr": least_time(call), "alone": on_one_thread(lambda: least_time(call))}

    screened = call().screened
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "data.csv"
        np.savetxt(file, data.to_numpy(), fmt="%.17g", delimiter=",")
        trials = {method: in_r(peers["baseline.R"], method) for method in ("br", "fn")}
        seconds, method = min((float(trial[0]), name) for name, trial in trials.items())
        rounds = pd.DataFrame(one_round(method) for _ in range(5 if seconds < 3 else 1))
    row: Row = {
        "n x p, steps, spline_df": f"{n:,} x {p:,}, {steps}, {spline_df}",
        "aqr (s)": f"{rounds.aqr.median():.3f}",
        "one thread (s)": f"{rounds.alone.median():.3f}",
        "R's method": method,
    }
    for name in peers:
        row[f"{name} (s)"] = f"{rounds[name].median():.2f}"
        row[f"ratio to {name}"] = _spread(rounds[name] / rounds.aqr)
    is_same = screened == [f"X{j}" for j in trials["br"][1:]]
    return row | {"same path as br": "yes" if is_same else "no"}


def averaging() -> Iterator[Row]:
    """select="average" against ElasticNetCV(l1_ratio=0.5, cv=5), in alternating rounds."""
    from sklearn.linear_model import ElasticNetCV

    for n, p in [(64, 24_531), (300, 3000), (60, 100)]:
        data = aqr.simulate.example(2, n, p).data
        x = data.drop(columns="y").to_numpy()
        ours = partial(aqr.aqfs, "y ~ .", data, TAU, select="average", progress=False)
        theirs = partial(ElasticNetCV(l1_ratio=0.5, cv=5).fit, (x - x.mean(0)) / x.std(0), data.y)
        ours()
        rounds = pd.DataFrame(
            {"aqr": least_time(ours, 1), "peer": least_time(theirs, 1)} for _ in range(3)
        )
        yield {
            "n x p": f"{n:,} x {p:,}",
            "aqr (s)": f"{rounds.aqr.median():.2f}",
            "ElasticNetCV (s)": f"{rounds.peer.median():.2f}",
            "times faster": _spread(rounds.peer / rounds.aqr),
        }


def long_fit() -> Iterator[Row]:
    """aqreg().params for ten splines at 100,000 rows, against rq.fit on the finished design."""
    data = aqr.simulate.example(2, 100_000, 30).data
    formula = "y ~ " + " + ".join(data.columns[1:11])
    fit = aqr.aqreg(formula, data, TAU)

    def in_r(method: str) -> float:
        script = Path(__file__).with_name("long_fit.R")
        command = ["Rscript", script, file, str(len(data)), str(TAU), method]
        seconds, loss = map(float, subprocess.check_output(command, text=True).split())
        assert abs(loss / fit.loss - 1) < 1e-7, f"R's loss is {loss}, and aqr's {fit.loss}"
        return seconds

    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "design"
        np.vstack([data.y, fit._design.matrix.T]).tofile(file)
        n_params = len(fit.params)
        rounds = pd.DataFrame(
            {
                "aqr": least_time(lambda: aqr.aqreg(formula, data, TAU).params, 1),
                **{method: in_r(method) for method in ("fn", "pfn")},
            }
            for _ in range(3)
        )
    yield {
        "parameters": n_params,
        **{f"{name} (s)": f"{seconds:.2f}" for name, seconds in rounds.median().items()},
        "times faster": _spread(rounds[["fn", "pfn"]].min(axis=1) / rounds.aqr),
    }


def _simulated_call(n: int, p: int) -> list[str]:
    return ["-c", f"import aqr; print(aqr.aqfs('y ~ .', aqr.simulate.example(2, {n}, {p}).data))"]


def _readme_command() -> list[str]:
    readme = (Path(__file__).parents[1] / "README.md").read_text()
    return shlex.split(re.search(r"python (-m aqr .*)", readme)[1])


def _first_and_later(arguments: list[str]) -> tuple[float, float]:
    """Time a whole process with no compiled kernels, and then the next one."""
    with tempfile.TemporaryDirectory() as cache:
        run = partial(
            subprocess.check_output, [sys.executable, *arguments], cwd=cache,
            env=os.environ | {"NUMBA_CACHE_DIR": cache}, stderr=subprocess.DEVNULL,
        )  # fmt: skip
        return least_time(run, 1), least_time(run, 1)


def first_call() -> Iterator[Row]:
    """A whole process with no compiled kernels, against the next one, in 3 rounds."""
    for label, arguments in [
        ("the gasoline", ["-m", "aqr", "gasoline", "octane ~ .", "--tau", "0.3"]),
        ("64 x 24,531", _simulated_call(64, 24_531)),
        ("200 x 50", _simulated_call(200, 50)),
        ("the natality", ["-m", "aqr", "natality", "weight ~ .", "--tau", "0.1", "0.5", "0.9"]),
    ]:
        yield _compared(label, "s", partial(_first_and_later, arguments))


def _compared(label: str, unit: str, measure: Callable[[], tuple[float, float]]) -> Row:
    rounds = pd.DataFrame(measure() for _ in range(3 if unit == "s" else 1))
    this, that = (f"{value:,.{2 if unit == 's' else 0}f} {unit}" for value in rounds.median())
    return {"what": label, "this": this, "over": that, "ratio": _spread(rounds[0] / rounds[1])}


def _peak_bytes(call: Callable[[], object]) -> int:
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def waits() -> Iterator[Row]:
    """The longest waits and the largest peaks, each over what it is fair to expect."""

    def in_turn(*calls: Callable[[], object]) -> Callable[[], tuple]:
        calls[-1]()
        return lambda: tuple(least_time(call, 1) for call in calls)

    for label, arguments in [
        ("the README's command: first run, over the second", _readme_command()),
        ("300 x 3,000: first process, over the second", _simulated_call(300, 3000)),
    ]:
        yield _compared(label, "s", partial(_first_and_later, arguments))

    data = aqr.simulate.example(2, 200, 50).data
    limits = data.y.quantile(0.2) + np.random.default_rng(0).exponential(2 * data.y.std(), 200)
    data = data.assign(y=np.minimum(data.y, limits), event=data.y <= limits)
    by_cv = partial(aqr.aqfs, data=data, tau=TAU, select="cv", progress=False)
    calls = partial(by_cv, "Surv(I(y), event) ~ ."), partial(by_cv, "y ~ . - event")
    yield _compared('"cv" at 200 x 50: with Surv, over without', "s", in_turn(*calls))

    average = partial(aqr.aqfs, "y ~ .", tau=TAU, select="average", progress=False)
    sizes = [(3000, 3000), (300, 3000), (64, 24_531), (2000, 500)]
    calls = [partial(average, aqr.simulate.example(2, n, p).data) for n, p in sizes]
    yield _compared('"average": 3,000 x 3,000, over 300 x 3,000', "s", in_turn(*calls[:2]))
    for (n, p), call in zip(sizes, calls, strict=True):
        label, peak = f'"average" at {n:,} x {p:,}: peak, over the table', _peak_bytes(call)
        yield _compared(label, "MB", lambda peak=peak, size=8 * n * p: (peak / 1e6, size / 1e6))

    data = aqr.simulate.example(2, 100_000, 26).data.iloc[:, :11]

    def fit() -> pd.Series:
        return aqr.aqreg("y ~ .", data, spline_df=10).params

    size = 8 * len(data) * len(fit())
    label = "aqreg at 100,000 rows: peak, over its design"
    yield _compared(label, "MB", lambda: (_peak_bytes(fit) / 1e6, size / 1e6))


def _measure(label: str, n: int, p: int, call: Callable[[], object]) -> Row:
    peak = _peak_bytes(call)
    seconds = least_time(call, 3 if n * p < 5e6 else 1)
    return {
        "call": label,
        "table": f"{n:,} x {p:,}",
        "seconds": f"{seconds:.3f}",
        "ns a cell": f"{1e9 * seconds / (n * p):.1f}",
        "peak (MB)": f"{peak / 1e6:,.1f}",
        "of its float64 size": f"{peak / (8 * n * p):.2f}",
    }


def growth() -> Iterator[Row]:
    """Time, and the peak memory allocated beyond the caller's table, at ten times each size."""
    rng = np.random.default_rng(0)
    signal = aqr.simulate.example(2, 1000, 26).data
    screen = partial(aqr.aqfs, "y ~ .", tau=TAU, progress=False)
    for select in ("qbic3", "adaptive", "average"):  # load every kernel
        str(screen(aqr.simulate.example(2, 20_000, 30).data, steps=2, select=select))

    for p in (100_000, 1_000_000):
        table = aqr.WideTable(rng.random((1000, p), np.float32), columns=signal)
        yield _measure("20 steps, float32", 1000, p, partial(screen, table, steps=20))
    del table
    for label, options, sizes in [
        ("52 steps", {"steps": 52, "spline_df": 3}, [(300, 3000), (300, 30_000), (3000, 3000)]),
        ("16 steps", {"steps": 16, "spline_df": 10}, [(10_000, 100)]),
        ("default", {}, [(100_000, 100)]),
        ("adaptive", {"select": "adaptive"}, [(300, 3000), (300, 30_000), (3000, 3000)]),
        ("average", {"select": "average"}, [(300, 30_000), (20_000, 500)]),
    ]:
        for n, p in sizes:
            data = aqr.simulate.example(2, n, p).data
            yield _measure(label, n, p, partial(screen, data, **options))
    data = aqr.simulate.example(2, 1_000_000, 26).data.iloc[:, :11]
    yield _measure("aqreg", len(data), 10, lambda: aqr.aqreg("y ~ .", data, spline_df=10).params)


def parser_for(sections: Collection[str], description: str) -> argparse.ArgumentParser:
    def section(name: str) -> str:
        if name not in sections:
            raise argparse.ArgumentTypeError(f"choose from {', '.join(sections)}")
        return name

    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument(
        "sections", nargs="*", type=section, metavar="SECTION", help=", ".join(sections)
    )
    return parser


def show(title: str, rows: Iterator[Row]) -> None:
    """Print a Markdown table, each row as soon as it is measured."""
    print(f"\n{title}\n")
    with warnings.catch_warnings(action="ignore"):
        for k, row in enumerate(rows):
            for cells in [row, ["---"] * len(row), row.values()][2 * bool(k) :]:
                print("|", " | ".join(map(str, cells)), "|", flush=True)


def main() -> None:
    sections = {s.__name__: s for s in (ratios, averaging, long_fit, waits, first_call, growth)}
    parser = parser_for(sections, __doc__)
    parser.add_argument("--reference", type=Path, metavar="SCRIPT.R")
    arguments = parser.parse_args()
    peers = {"baseline.R": Path(__file__).with_name("baseline.R")}
    if arguments.reference:
        peers["reference"] = arguments.reference
    for name in arguments.sections or sections:
        section = sections[name]
        show(section.__doc__, ratios(peers) if section is ratios else section())


if __name__ == "__main__":
    main()
