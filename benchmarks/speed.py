"""Time aqr beside its peers, and measure how its time and memory grow.

    python benchmarks/speed.py [SECTION ...] [--reference SCRIPT.R]

All data but the gasoline are simulated. The sections "ratios" and "long_fit" need R with quantreg,
"averaging" scikit-learn, and "growth" 8 GB of memory. --reference adds a second peer to "ratios",
which takes the arguments of baseline.R and prints as it does.
"""

import argparse
import os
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
    return f"{ratios.median():.1f} ({ratios.min():.1f} to {ratios.max():.1f})"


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

    for n, p in [(64, 24_531), (300, 3000)]:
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


def first_call() -> Iterator[Row]:
    """A whole process with no compiled kernels, against the better of 2 later ones."""
    simulated = "import aqr; print(aqr.aqfs('y ~ .', aqr.simulate.example(2, {}, {}).data))"
    gasoline = ["-m", "aqr", "gasoline", "octane ~ .", "--tau", "0.3"]
    for label, arguments in [
        ("the README's gasoline command", gasoline),
        ("64 x 24,531", ["-c", simulated.format(64, 24_531)]),
        ("300 x 3,000", ["-c", simulated.format(300, 3000)]),
        ('gasoline, select="average"', [*gasoline, "--select", "average"]),
    ]:
        with tempfile.TemporaryDirectory() as cache:
            run = partial(
                subprocess.check_output, [sys.executable, *arguments],
                env=os.environ | {"NUMBA_CACHE_DIR": cache}, stderr=subprocess.DEVNULL,
            )  # fmt: skip
            first, later = least_time(run, 1), least_time(run, 2)
            compiled = len(list(Path(cache).rglob("*.nbc")))
        yield {
            "call": label,
            "kernels compiled": compiled,
            "first (s)": f"{first:.1f}",
            "later (s)": f"{later:.1f}",
            "ratio": f"{first / later:.1f}",
        }


def _measure(label: str, n: int, p: int, call: Callable[[], object]) -> Row:
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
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
        ("average", {"select": "average"}, [(300, 3000), (300, 30_000), (3000, 3000)]),
        ("average", {"select": "average"}, [(64, 24_531), (2000, 500), (20_000, 500)]),
    ]:
        for n, p in sizes:
            data = aqr.simulate.example(2, n, p).data
            yield _measure(label, n, p, partial(screen, data, **options))
    for n in (100_000, 1_000_000):
        data = aqr.simulate.example(2, n, 26).data.iloc[:, :11]
        yield _measure("aqreg", n, 10, lambda d=data: aqr.aqreg("y ~ .", d, spline_df=10).params)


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
    sections = {s.__name__: s for s in (ratios, averaging, long_fit, first_call, growth)}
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
