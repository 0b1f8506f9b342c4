"""Time aqfs() beside its peers, and measure how its time and memory grow.

    python benchmarks/speed.py [SECTION ...] [--reference SCRIPT.R]

All data are simulated. The section "ratios" needs R with quantreg, and "growth" 8 GB of memory.
--reference adds a second peer, which takes the arguments of baseline.R and prints as it does.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.optimize import linprog
from threadpoolctl import threadpool_limits

import aqr
from aqr._engine.screening.ranks import Ranks
from aqr._engine.simplex.solver import QuantileSimplex
from aqr._engine.simplex.vertex import Vertex
from aqr._formula.candidates import FormulaCandidates

TAU = 0.5
# n, p, steps, spline_df, and the ratio to reach over the reference script
SIZES = [
    (300, 3000, 52, 3, 20),
    (64, 24_531, 15, 2, 15),
    (1000, 10_000, 50, 3, 25),
    (20_000, 500, 15, 7, 5),
]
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


def ratios(peers: dict[str, Path]) -> Iterator[Row]:
    """The whole warm call from a DataFrame, against R's faster method, in alternating rounds."""
    for size in SIZES:
        yield _ratio(peers, *size)


def _ratio(peers: dict[str, Path], n: int, p: int, steps: int, spline_df: int, target: int) -> Row:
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
        trials = {method: in_r([*peers.values()][-1], method) for method in ("br", "fn")}
        seconds, method = min((float(trial[0]), name) for name, trial in trials.items())
        rounds = pd.DataFrame(one_round(method) for _ in range(7 if seconds < 3 else 3))
    row: Row = {
        "n x p, steps, spline_df": f"{n:,} x {p:,}, {steps}, {spline_df}",
        "aqr (s)": f"{rounds.aqr.median():.3f}",
        "one thread (s)": f"{rounds.alone.median():.3f}",
        "R's method": method,
    }
    for name in peers:
        ratio = rounds[name] / rounds.aqr
        row[f"{name} (s)"] = f"{rounds[name].median():.2f}"
        row[f"ratio to {name}"] = f"{ratio.median():.1f} ({ratio.min():.1f} to {ratio.max():.1f})"
    is_same = screened == [f"X{j}" for j in trials["br"][1:]]
    return row | {"target": target, "same path as br": "yes" if is_same else "no"}


def waiting() -> Iterator[Row]:
    """What a person waits for at 300 x 3,000."""
    data = aqr.simulate.example(2).data
    for label, use in [
        ("aqfs()", lambda result: result),
        ("aqfs().summary(), as text", str),
        ("aqfs().params, by patsy and QuantReg", lambda result: result.params),
    ]:
        seconds = least_time(lambda use=use: use(aqr.aqfs("y ~ .", data)), 5)
        yield {"call": f"warm: {label}", "seconds": f"{seconds:.3f}"}

    script = "import aqr; str(aqr.aqfs('y ~ .', aqr.simulate.example(2).data))"
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"NUMBA_CACHE_DIR": cache}
        for label, code, repeats in [
            ("the first ever: import, simulate, compile, aqfs(), summary", script, 1),
            ("a later process: the same, from the cache", script, 3),
            ("a process that only imports pandas and numba", "import pandas, numba", 3),
        ]:
            command = [sys.executable, "-c", code]
            seconds = least_time(
                lambda command=command: subprocess.check_output(
                    command, env=environment, stderr=subprocess.DEVNULL
                ),
                repeats,
            )
            yield {"call": label, "seconds": f"{seconds:.2f}"}


def _path_problem() -> tuple[np.ndarray, list[np.ndarray]]:
    design = aqr.aqfs("y ~ .", aqr.simulate.example(2).data, TAU, select=None).fit._design
    return design.y, design.bases()


def _warm_simplex(y: np.ndarray, bases: list[np.ndarray]) -> list[tuple[int, int]]:
    """Fit the path, and return the parameters and the pivots of each step."""
    fit, steps = QuantileSimplex(y, TAU), []
    for basis in bases:
        before = fit._vertex.pivots
        fit.add(basis)
        steps.append((fit.n_params, fit._vertex.pivots - before))
    return steps


def solvers() -> Iterator[Row]:
    """The 52 fits of one path at 300 x 3,000, without the scores, on one thread."""
    from statsmodels.regression.quantile_regression import QuantReg

    y, bases = _path_problem()
    designs = [np.column_stack([np.ones(len(y)), *bases[: k + 1]]) for k in range(len(bases))]

    def highs(design: np.ndarray) -> object:  # the dual problem, which is the smaller
        zeros = np.zeros(design.shape[1])
        return linprog(-y, A_eq=sparse.csr_array(design.T), b_eq=zeros, bounds=(TAU - 1, TAU))

    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        times = {
            "aqr's warm simplex": least_time(lambda: _warm_simplex(y, bases)),
            "HiGHS": least_time(lambda: [highs(design) for design in designs]),
            "statsmodels' QuantReg": least_time(
                lambda: [QuantReg(y, z).fit(TAU) for z in designs], 1
            ),
        }
    for name, seconds in times.items():
        yield {
            "solver": name,
            "seconds": f"{seconds:.3f}",
            "ratio": f"{seconds / min(times.values()):.0f}",
        }


def kernels() -> Iterator[Row]:
    """Each kernel on one thread, beside the least that its work could cost on this machine."""
    import numba

    @numba.njit
    def only_gather(order: np.ndarray, psi: np.ndarray) -> float:
        """The scores' two loads and one addition a cell, without the squares."""
        a = b = c = d = e = f = g = h = 0.0
        for k in range(len(order)):
            rows = order[k]
            a, b, c, d = a + psi[rows[0]], b + psi[rows[1]], c + psi[rows[2]], d + psi[rows[3]]
            e, f, g, h = e + psi[rows[4]], f + psi[rows[5]], g + psi[rows[6]], h + psi[rows[7]]
        return a + b + c + d + e + f + g + h

    x = np.ascontiguousarray(aqr.simulate.example(2).data.to_numpy()[:, 1:].T)
    y, bases = _path_problem()
    psi = y - y.mean()

    def timed(call: Callable[[], object]) -> float:
        return on_one_thread(lambda: least_time(call, 15))

    def sort() -> Ranks:
        return Ranks(lambda start, stop: x[start:stop], *x.shape)

    ranks = on_one_thread(sort)
    order, keys = ranks._order.reshape(-1, 8), x.astype(np.float32).view(np.int32)
    # A pivot multiplies the design by a vector, and passes twice over the inverse of the basis.
    products = [
        (np.ones((k, len(y) + 2 * k)), np.ones(k), pivots) for k, pivots in _warm_simplex(y, bases)
    ]
    for name, ours, floor, how in [
        ("sorting", timed(sort), timed(lambda: np.sort(keys)), "numpy.sort of 32-bit keys alone"),
        (
            "one step's scores",
            timed(lambda: ranks.scores(psi)),
            timed(lambda: only_gather(order, psi)),
            "its loads and additions alone",
        ),
        (
            "the path's fits",
            timed(lambda: _warm_simplex(y, bases)),
            sum(n * timed(lambda m=m, v=v: v @ m) for m, v, n in products),
            "one BLAS product of its size for each pivot",
        ),
    ]:
        yield {
            "kernel at 300 x 3,000": name,
            "ms": f"{1e3 * ours:.2f}",
            "floor (ms)": f"{1e3 * floor:.2f}",
            "ratio": f"{ours / floor:.1f}",
            "the floor is": how,
        }


def profile() -> Iterator[Row]:
    """Where the fastest of 20 calls at 300 x 3,000 spends its time."""
    data, spent = aqr.simulate.example(2).data, Counter()

    def timed(label: str, owner: object, name: str) -> AbstractContextManager:
        function = getattr(owner, name)

        def wrapper(*arguments: object, **options: object) -> object:
            start = time.perf_counter()
            result = function(*arguments, **options)
            spent[label] += time.perf_counter() - start
            return result

        return patch.object(owner, name, wrapper)

    runs = []
    with (
        timed("all", aqr, "aqfs"),
        timed("formula and checks of the table", aqr._methods.aqfs.function, "prepare"),
        timed("sorting", Ranks, "__init__"),
        timed("scores", Ranks, "scores"),
        timed("spline bases", FormulaCandidates, "basis"),
        timed("fits", QuantileSimplex, "add"),
        timed("of which pivots", Vertex, "pivot"),
    ):
        for _ in range(20):
            spent.clear()
            aqr.aqfs("y ~ .", data)
            runs.append(dict(spent))
    fastest = min(runs, key=lambda run: run["all"])
    for label, seconds in sorted(fastest.items(), key=lambda part: -part[1]):
        yield {"part": label, "ms": f"{1e3 * seconds:.1f}"}


def _measure(label: str, data: object, n: int, p: int, steps: int | None = None) -> Row:
    def call() -> aqr.AQFSResult:
        return aqr.aqfs("y ~ .", data, TAU, steps=steps, progress=False)

    seconds = least_time(call, 3 if n * p < 2e8 and n < 50_000 else 1)
    tracemalloc.start()
    result = call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return {
        "table": f"{n:,} x {p:,}, {label}",
        "steps": len(result.screened),
        "seconds": f"{seconds:.3f}",
        "ns a cell": f"{1e9 * seconds / (n * p):.1f}",
        "peak (MB)": f"{peak / 1e6:,.1f}",
        "of its float64 size": f"{peak / (8 * n * p):.2f}",
    }


def growth() -> Iterator[Row]:
    """Time, and the peak memory allocated beyond the caller's table."""
    rng = np.random.default_rng(0)
    signal = aqr.simulate.example(2, 1000, 26).data

    def wide(matrix: np.ndarray) -> aqr.WideTable:
        return aqr.WideTable(matrix, columns=signal)

    for p in (10_000, 100_000, 1_000_000):
        yield _measure("float32", wide(rng.random((1000, p), np.float32)), 1000, p, 20)
    yield _measure("int8", wide(rng.integers(0, 3, (1000, 100_000), np.int8)), 1000, 100_000, 20)
    with tempfile.TemporaryDirectory() as folder:
        np.save(file := Path(folder) / "x.npy", rng.random((1000, 100_000), np.float32))
        yield _measure("float32, memory-mapped", wide(np.load(file, "r")), 1000, 100_000, 20)
    for n, p in [(64, 24_531), (300, 30_000), (100_000, 100)]:
        yield _measure("DataFrame", aqr.simulate.example(2, n, p).data, n, p)


def main() -> None:
    sections = {
        section.__name__: section
        for section in (ratios, waiting, solvers, kernels, profile, growth)
    }
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=", ".join(sections))
    parser.add_argument("--reference", type=Path, metavar="SCRIPT.R")
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - set(sections):
        parser.error(f"no section {unknown.pop()!r}; choose from {', '.join(sections)}")
    peers = {"baseline.R": Path(__file__).with_name("baseline.R")}
    if arguments.reference:
        peers["reference"] = arguments.reference
    warnings.simplefilter("ignore")
    for name in arguments.sections or sections:
        section = sections[name]
        table = pd.DataFrame(ratios(peers) if section is ratios else section())
        print(f"\n{section.__doc__}\n")
        for cells in [table.columns, ["---"] * table.shape[1], *table.to_numpy()]:
            print("|", " | ".join(map(str, cells)), "|", flush=True)


if __name__ == "__main__":
    main()
