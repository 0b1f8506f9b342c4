import _thread
import multiprocessing
import signal
import threading
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import pandas as pd
import pytest

import aqr
from aqr._engine.screening import ranks
from aqr._methods.average import kernels
from aqr._support import threads
from aqr._support.progress import Progress


@pytest.fixture(scope="module")
def data():
    return aqr.simulate.example(1, n=200, p=4000).data


def path_and_fit(data):
    result = aqr.aqfs("y ~ .", data, steps=8)
    return result.path, result.params


def assert_same(first, second):
    pd.testing.assert_frame_equal(first[0], second[0], check_exact=True)
    pd.testing.assert_series_equal(first[1], second[1])


def test_calls_from_several_threads_agree(data):
    expected = path_and_fit(data)
    with ThreadPoolExecutor(4) as pool:
        for result in pool.map(path_and_fit, [data] * 8):
            assert_same(result, expected)


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_process_works_after_its_parent_used_threads(data, monkeypatch):
    monkeypatch.setattr(ranks, "available_threads", lambda: 3)
    expected = path_and_fit(data)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert_same(pool.apply_async(path_and_fit, [data]).get(120), expected)


def test_an_average_has_the_same_digits_on_one_thread_and_on_two(data, monkeypatch):
    results = []
    for count in (1, 2):
        monkeypatch.setattr(kernels, "available_threads", lambda count=count: count)
        result = aqr.aqfs("y ~ .", data.iloc[:, :300], select="average")
        results.append([result.inclusion, result.predict(data), result.groups])
    assert len(results[0][2]) > 0  # so that every kernel is fitted
    assert all(first.equals(second) for first, second in zip(*results, strict=True))


@pytest.mark.parametrize("size", [1, 2])
def test_started_work_is_done_once_and_its_error_reaches_the_caller(size):
    team, workers = threads.Team(size), []
    result = team.start(lambda: workers.append(threading.current_thread()) or "done")
    assert result() == result() == "done"
    assert [worker is threading.current_thread() for worker in workers] == [size == 1]
    with pytest.raises(ZeroDivisionError):
        team.start(lambda: 1 / 0)()


def test_workers_use_one_thread_each(monkeypatch):
    from joblib import Parallel, delayed

    for backend in ("loky", "threading"):
        jobs = [delayed(threads.available_threads)() for _ in range(2)]
        assert Parallel(2, backend=backend)(jobs) == [1, 1]
    monkeypatch.setenv("NUMBA_NUM_THREADS", "1")
    assert threads.available_threads() == 1


@pytest.mark.parametrize("failing", [0, 1, 2])
def test_an_error_in_any_thread_reaches_the_caller_and_ends_the_work(failing):
    done = []

    def work(task):
        if task == failing:
            raise ValueError("this task")
        done.append(threading.Event().wait(0.001))

    with pytest.raises(ValueError, match="this task"):
        threads.Team(3).run(work, range(5000))
    assert len(done) < 4999


@pytest.fixture
def interruptible():
    """A shell starts its background jobs with SIGINT ignored, and Python leaves it so."""
    if threading.current_thread() is not threading.main_thread():
        pytest.skip("only the main thread can be interrupted")
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.usefixtures("interruptible")
def test_an_interrupt_ends_the_sorting(monkeypatch):
    monkeypatch.setattr(ranks, "available_threads", lambda: 2)
    block, reads = np.random.default_rng(0).random((40, 1000)), []

    def read(start, stop):
        reads.append(start)
        if start == 120:
            _thread.interrupt_main()
        return block[: stop - start]

    with pytest.raises(KeyboardInterrupt):
        ranks.Ranks(read, 100_000, 1000)
    assert len(reads) < 2500


@pytest.mark.parametrize("dtype", [np.float64, np.float32, np.int8])
def test_a_wide_fit_needs_less_than_half_the_tables_float64_size(dtype):
    rng = np.random.default_rng(0)
    x = rng.integers(0, 100, (200, 30_000)).astype(dtype)
    table = pd.DataFrame(x, copy=False).rename(columns={0: "y"})
    aqr.aqfs("y ~ .", table.iloc[:, :20], select=None)  # loading the kernels is not counted
    tracemalloc.start()
    try:
        aqr.aqfs("y ~ .", table, select=None)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 0.5 * 8 * x.size


def test_a_wait_for_the_compiler_brings_no_progress_bar(capsys, monkeypatch):
    monkeypatch.setattr("aqr._support.progress.is_worker", lambda: False)
    monkeypatch.setattr("aqr._support.progress._DELAY_SECONDS", 30)
    with Progress("Waiting", 2, "auto") as bar:
        bar._start -= 60
        numba.njit(lambda: 1)()
        bar.advance()
    assert not capsys.readouterr().err


def test_progress_is_shown_when_asked_for_or_when_a_call_is_long(data, capsys, monkeypatch):
    aqr.aqfs("y ~ .", data, steps=8, progress=True)
    assert "8/8" in capsys.readouterr().err
    monkeypatch.setattr("aqr._support.progress._DELAY_SECONDS", 0)
    monkeypatch.setattr("aqr._support.progress.is_worker", lambda: False)
    aqr.aqfs("y ~ .", data, steps=8)
    assert "Screening" in capsys.readouterr().err
    aqr.aqfs("y ~ .", data, steps=8, progress=False)
    assert not capsys.readouterr().err
