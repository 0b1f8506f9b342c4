"""Where a path's time goes, and how near its kernels are to the machine's limit.

    python benchmarks/kernels.py [SECTION ...]

All data are simulated.
"""

import time
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from unittest.mock import patch

import numpy as np
from scipy import sparse
from scipy.optimize import linprog
from speed import TAU, Row, least_time, on_one_thread, parser_for, show
from threadpoolctl import threadpool_limits

import aqr
from aqr._engine.screening.evidence import Evidence
from aqr._engine.screening.ranks import Ranks
from aqr._engine.simplex.solver import QuantileSimplex
from aqr._engine.simplex.vertex import Vertex
from aqr._formula.candidates import FormulaCandidates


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
        timed("p_noise", Evidence, "p_noise"),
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


if __name__ == "__main__":
    sections = {section.__name__: section for section in (profile, kernels, solvers)}
    for name in parser_for(sections, __doc__).parse_args().sections or sections:
        show(sections[name].__doc__, sections[name]())
