"""A new install runs small jobs without the compiler, and gets the same bits."""

import os
import subprocess
import sys

import numba
import numpy as np
import pytest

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
wild.iloc[0, 1:9] = 1e12
results = [
    aqr.aqfs("octane ~ .", aqr.datasets.load_gasoline(), 0.3),
    aqr.aqfs("bwt ~ .", births, 0.5, steps=4, spline_df=5, weights=rng.integers(1, 4, 189)),
    aqr.aqfs("y ~ .", wild.round({"y": 0}), 0.9),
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
    monkeypatch.setattr(jit, "is_worker", lambda: False)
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
