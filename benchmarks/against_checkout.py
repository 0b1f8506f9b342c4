"""Time this checkout against another, in alternating rounds, to see if a change has slowed it.

    mkdir ../before && git archive COMMIT aqr | tar -x -C ../before
    python benchmarks/against_checkout.py ../before

Data without a name are simulated. A ratio above 1 means that this checkout is slower.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import pandas as pd
from speed import Row, least_time, show

# The selector, the example, n and p
CALLS = [
    ("qbic3", 2, 300, 3000),
    ("qbic3", 2, 64, 24_531),
    ("cv", 2, 200, 50),
    ("adaptive", 2, 300, 3000),
    *(("average", example, 300, 3000) for example in (1, 2, 3)),
    *(("average", 2, n, p) for n, p in [(64, 24_531), (2000, 500), (200, 500), (60, 100)]),
]
DEFAULT = "import aqr; print(aqr.aqfs('y ~ .', aqr.simulate.example(2, 300, 3000).data))"
PROCESSES = {
    "qbic3, 300 x 3,000": ["-c", DEFAULT],
    "average, 300 x 3,000": ["-c", DEFAULT.replace(".data", ".data, select='average'")],
    "qbic3, gasoline": ["-m", "aqr", "gasoline", "octane ~ ."],
    "average, gasoline": ["-m", "aqr", "gasoline", "octane ~ .", "--select", "average"],
    "average, birthwt": ["-m", "aqr", "birthwt", "bwt ~ .", "--select", "average"],
}
TIMER = """
import sys, time, aqr
for line in sys.stdin:
    select, *sizes, seed = line.split()
    data = aqr.simulate.example(*map(int, sizes), random_state=int(seed)).data
    start = time.perf_counter()
    aqr.aqfs("y ~ .", data, select=select, progress=False)
    print(time.perf_counter() - start, flush=True)
"""

Settings = dict[str, object]  # of a subprocess that imports one checkout


def _compared(label: str, timers: list[Callable[[int], float]], n_rounds: int) -> Row:
    """The first two rounds, which compile, do not count."""
    rounds = pd.DataFrame([timer(k) for timer in timers] for k in range(n_rounds + 2))[2:]
    low, middle, high = (rounds[0] / rounds[1]).quantile([0.25, 0.5, 0.75])
    return {
        "what": label,
        "this (s)": f"{rounds[0].median():.3f}",
        "the other (s)": f"{rounds[1].median():.3f}",
        "ratio (quartiles)": f"{middle:.2f} ({low:.2f} to {high:.2f})",
    }


def warm_calls(checkouts: list[Settings], n_rounds: int) -> Iterator[Row]:
    """Repeated calls in one process, on a new sample in each round."""

    def seconds(process: subprocess.Popen, call: tuple, seed: int) -> float:
        print(*call, seed, file=process.stdin, flush=True)
        return float(process.stdout.readline())

    start = partial(subprocess.Popen, [sys.executable, "-c", TIMER], text=True)
    with ExitStack() as stack:
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        processes = [stack.enter_context(start(**pipes, **own)) for own in checkouts]
        for call in CALLS:
            label = "{}, Example {}, {:,} x {:,}".format(*call)
            yield _compared(label, [partial(seconds, own, call) for own in processes], n_rounds)


def later_processes(checkouts: list[Settings], n_rounds: int) -> Iterator[Row]:
    """Whole processes, with the kernels cached."""

    def seconds(arguments: list[str], settings: Settings, _: int) -> float:
        run = partial(subprocess.check_output, [sys.executable, *arguments], **settings)
        return least_time(run, 1)

    for label, arguments in PROCESSES.items():
        yield _compared(label, [partial(seconds, arguments, own) for own in checkouts], n_rounds)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("other", type=Path, help="a folder that holds another aqr/")
    parser.add_argument("--rounds", type=int, default=15)
    arguments = parser.parse_args()
    if not (arguments.other / "aqr" / "__init__.py").is_file():
        parser.error(f"{arguments.other} has no aqr/ in it")
    with tempfile.TemporaryDirectory() as cache:
        # Python looks in the working folder first, so each imports its own aqr.
        shared = {"env": os.environ | {"NUMBA_CACHE_DIR": cache}, "stderr": subprocess.DEVNULL}
        checkouts = [shared | {"cwd": own} for own in (Path(__file__).parents[1], arguments.other)]
        for section in (later_processes, warm_calls):
            show(section.__doc__, section(checkouts, arguments.rounds))


if __name__ == "__main__":
    main()
