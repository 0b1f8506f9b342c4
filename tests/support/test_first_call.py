"""A new install runs small jobs without the compiler, and gets the same bits."""

import gc
import os
import subprocess
import sys

import numba
import numpy as np
import pytest

import aqr
from aqr._engine import compile_ahead, splines
from aqr._engine.screening import ranks, without_compiler
from aqr._engine.simplex import pivoting
from aqr._engine.simplex import without_compiler as simplex_stand_ins
from aqr._engine.simplex.solver import fit_quantile
from aqr._support import jit
from aqr._support.lanes import lanes, load, repeated, store, total

JOBS = """
import hashlib, sys, warnings
import numpy as np
import aqr
from aqr._support import jit

warnings.simplefilter("ignore")
jit.INTERPRETER.seconds_left = float(sys.argv[1])
births, rng = aqr.datasets.load_birthwt(), np.random.default_rng(0)
wild = aqr.simulate.example(1, 41, 30).data
wild.iloc[:, 5:12] = wild.iloc[:, 5:12].round(1)
wild.iloc[0, 1:9] = 1e12
results = [
    aqr.aqfs("octane ~ .", aqr.datasets.load_gasoline(), 0.3),
    aqr.aqfs("bwt ~ .", births, 0.5, steps=4, spline_df=5, weights=rng.integers(1, 4, 189)),
    aqr.aqfs("y ~ .", wild.round({"y": 0}), 0.9),
    aqr.aqfs("y ~ .", aqr.simulate.example(1, 40, 13_000).data.round(3), steps=3),
]
for result in results:
    numbers = [result.path.drop(columns="term"), result.scores(2), result.fit.resid]
    print(hashlib.sha256(b"".join(np.asarray(x, float).tobytes() for x in numbers)).hexdigest())
    print(result.summary())
"""


def run_jobs(seconds, **environment):
    return subprocess.run(
        [sys.executable, "-c", JOBS, seconds], env=os.environ | environment,
        capture_output=True, text=True, check=True,
    )  # fmt: skip


def test_python_and_compiled_kernels_give_the_same_bits(tmp_path):
    interpreted = run_jobs("1e6", NUMBA_CACHE_DIR=str(tmp_path))
    assert "compiling" not in interpreted.stderr
    assert not list(tmp_path.rglob("*.nbc"))
    assert interpreted.stdout == run_jobs("0").stdout


LARGE_JOBS = """
import numpy as np
import aqr
from aqr._engine.simplex import pivoting
from aqr._support import jit

jit.INTERPRETER.seconds_left = 1e6
data, outcomes = aqr.simulate.example(2, 150, 2000).data, []
for _ in range(2):
    result = aqr.aqfs("y ~ .", data, 0.3, steps=12, spline_df=5)
    outcomes.append(np.r_[result.scores(12), result.path["loss"], result.fit.resid].tobytes())
    print(bool(pivoting.pivot.signatures), bool(pivoting.certify.signatures))
print(outcomes[0] == outcomes[1])
"""


def test_a_first_large_job_compiles_only_its_innermost_loops_and_a_second_the_rest(tmp_path):
    settings = {"NUMBA_CACHE_DIR": str(tmp_path), "NUMBA_NUM_THREADS": "1"}
    said = subprocess.check_output([sys.executable, "-c", LARGE_JOBS], env=os.environ | settings)
    assert said.split() == b"True False True True True".split()


@pytest.mark.parametrize(
    ("seconds", "size", "compiles"), [(60, 10, False), (0, 10, True), (60, 10**6, True)]
)
def test_a_long_or_large_job_is_compiled(monkeypatch, tmp_path, seconds, size, compiles):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(jit.INTERPRETER, "seconds_left", seconds)
    monkeypatch.setattr(jit.INTERPRETER, "has_met_large_job", False)

    @jit.portable_kernel
    def last(values):
        return values[-1]

    assert last(np.arange(float(size))) == size - 1
    assert bool(last.signatures) == compiles
    jit.INTERPRETER.start_job()
    assert jit.INTERPRETER.seconds_left < 60


SECOND_PROCESS = """
import os, pathlib, subprocess, sys, time
import numpy as np
from aqr._engine.simplex import pivoting
from aqr._support import jit

started, start = [], subprocess.Popen
subprocess.Popen = lambda *a, **k: started.append(start(*a, **k)) or started[-1]
jit.available_threads = lambda: 2
x = np.ones(300_000)
pivoting.set_signs(x, x, 0.5, np.zeros(1, np.intp), 0, x.copy())
(process,) = started
if not (fork := os.fork()):
    sys.exit()
assert os.waitpid(fork, 0)[1] == 0
cache = pathlib.Path(os.environ["NUMBA_CACHE_DIR"])
while process.returncode is None and not any(cache.rglob("*_walk-*.nbc")):
    time.sleep(0.02)
print(process.pid)
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_second_process_helps_to_compile_and_never_outlives_the_first(tmp_path):
    command = [sys.executable, "-c", SECOND_PROCESS]
    pid = subprocess.check_output(command, env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)})
    with pytest.raises(ProcessLookupError):
        os.kill(int(pid), 0)
    assert any(tmp_path.rglob("*_walk-*.nbc"))
    assert not any(tmp_path.rglob("*_walk_with_ties*.nbc"))  # the exit did not wait for it


def test_the_second_process_compiles_only_what_a_path_needs(monkeypatch):
    def signatures():
        kernels = (
            value for module in (pivoting, ranks, splines) for value in vars(module).values()
        )
        return [list(kernel.signatures) for kernel in kernels if hasattr(kernel, "signatures")]

    monkeypatch.setattr(jit.INTERPRETER, "seconds_left", 0)
    for n in (300, 4000):
        data = aqr.simulate.example(1, n, 30).data.round({"X9": 1})
        aqr.aqfs("y ~ .", data, steps=2, select=None)
    before = signatures()
    compile_ahead._call_kernels()
    assert signatures() == before


@pytest.mark.parametrize("was_on", [True, False])
def test_compiling_leaves_the_garbage_collector_as_it_was(was_on):
    def faulty():
        return object()

    faulty.__module__ = "aqr.faulty"
    (gc.enable if was_on else gc.disable)()
    try:
        with pytest.raises(numba.TypingError):
            numba.njit(faulty)()
        assert gc.isenabled() == was_on
    finally:
        gc.enable()


def test_lanes_round_alike_in_python_and_compiled():
    def mix(x, out):
        values = load(x, 1) * repeated(x[0]) - lanes(x[5], x[6], x[7], x[8]) + load(x, 9)
        store(out, 2, values)
        return total(values)

    compiled = numba.njit(mix)
    for x in np.random.default_rng(0).normal(size=(50, 13)):
        outs = np.zeros((2, 8))
        assert mix(x, outs[0]) == compiled(x, outs[1])
        np.testing.assert_array_equal(outs[0], outs[1])
        np.testing.assert_array_equal(outs[0, 2:6], x[1:5] * x[0] - x[5:9] + x[9:])
    with pytest.raises(numba.TypingError):
        compiled(np.zeros(26)[::2], outs[0])


@pytest.mark.parametrize("n", [2, 61, 128, 129, 2500])
@pytest.mark.parametrize("wide", [1, 1000])
def test_the_stand_ins_rank_and_score_as_the_kernels_do(monkeypatch, n, wide):
    monkeypatch.setattr(without_compiler, "_WIDE", wide)
    monkeypatch.setattr(jit.INTERPRETER, "seconds_left", 0)
    rng = np.random.default_rng(n)
    x = rng.normal(size=(6, n))
    outlier = np.where(np.arange(n) == 1, 1e15, 0)
    huge = np.sign(x) * rng.uniform(0.5, 1.7, x.shape) * 1e308
    x = np.vstack([x, x.round(), x * 0, x + outlier, x.round(1) + outlier, huge, x * 1e-320])
    psi, weights = rng.normal(size=n), rng.uniform(1, 2, n)

    def outcome():
        found = ranks.Ranks(lambda start, stop: x[start:stop], *x.shape)
        return found._order, found.stretch, found.scores(psi), found.scores(psi, weights)

    expected = outcome()
    rows = expected[0] & np.iinfo(expected[0].dtype).max // 2
    np.testing.assert_array_equal(rows, x.argsort(axis=1, kind="stable"))
    for name in ("pack", "unpack", "walk", "walk_with_ties"):
        monkeypatch.setattr(ranks, f"_{name}", getattr(without_compiler, name))
    with np.errstate(all="ignore"):
        for found, wanted in zip(outcome(), expected, strict=True):
            np.testing.assert_array_equal(found, wanted)


@pytest.mark.parametrize(("n", "k"), [(3, 1), (40, 7), (131, 30), (302, 41)])
def test_the_stand_ins_fit_as_the_kernels_do(monkeypatch, n, k):
    rng = np.random.default_rng(n)
    x, y, weights = rng.normal(size=(n, k)), rng.normal(size=n), rng.uniform(1, 2, n)
    monkeypatch.setattr(jit.INTERPRETER, "seconds_left", 0)
    expected = fit_quantile(x, y, 0.3, weights)
    for name, kernel in list(vars(pivoting).items()):
        if hasattr(kernel, "py_func"):
            stand_in = getattr(simplex_stand_ins, name.strip("_"), kernel.py_func)
            monkeypatch.setattr(pivoting, name, stand_in)
    found = fit_quantile(x, y, 0.3, weights)
    np.testing.assert_array_equal(found.coefficients(), expected.coefficients())
    np.testing.assert_array_equal(found.rank_scores(), expected.rank_scores())
    assert found.loss == expected.loss


@pytest.mark.parametrize("knots", [(), (0.5,), (0.1, 0.4, 0.4, 0.9)])
@pytest.mark.parametrize("degree", [1, 2, 3])
def test_the_stand_in_gives_the_kernels_splines(monkeypatch, degree, knots):
    monkeypatch.setattr(jit.INTERPRETER, "seconds_left", 0)
    x = np.r_[0, 1, knots, np.random.default_rng(0).random(50)]
    spline = splines.Spline(degree, knots, 0.0, 1.0)
    expected = splines.spline_basis(x, spline)
    monkeypatch.setattr(splines, "_de_boor", splines._de_boor_in_numpy)
    np.testing.assert_array_equal(splines.spline_basis(x, spline), expected)
