"""A new install runs small jobs without the compiler, and gets the same bits."""

import os
import subprocess
import sys

import numba
import numpy as np
import pytest

from aqr._engine.screening import ranks, without_compiler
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


@pytest.mark.parametrize(
    ("seconds", "size", "compiles"), [(60, 10, False), (0, 10, True), (60, 10**6, True)]
)
def test_a_long_or_large_job_is_compiled(monkeypatch, tmp_path, seconds, size, compiles):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(jit.INTERPRETER, "seconds_left", seconds)

    @jit.portable_kernel
    def last(values):
        return values[-1]

    assert last(np.arange(float(size))) == size - 1
    assert bool(last.signatures) == compiles
    assert jit.INTERPRETER.seconds_left < 60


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
def test_the_stand_ins_rank_and_score_as_the_kernels_do(monkeypatch, n):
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
    for name in ("pack", "unpack", "walk"):
        monkeypatch.setattr(ranks, f"_{name}", getattr(without_compiler, name))
    with np.errstate(all="ignore"):
        for found, wanted in zip(outcome(), expected, strict=True):
            np.testing.assert_array_equal(found, wanted)
