"""Time all of the paper's Table 7 on simulated data of the birth-weight study's shape.

Run ``python benchmarks/table7.py``. It makes 100 splits at each of three tau and four numbers of
candidates, with a cross-validated boosting for each: 1,200 in all.
"""

import argparse
import time

import numpy as np
import pandas as pd

import aqr

ROWS, PROBES = 64, 24_526
CLINICAL = ["age", "gestational_age", "parity", "cotinine", "bmi"]


def simulate() -> pd.DataFrame:
    rng = np.random.default_rng(0)
    names = [*CLINICAL, *(f"sim_{j}" for j in range(PROBES))]
    data = pd.DataFrame(rng.normal(size=(ROWS, len(names))), columns=names)
    signal = 0.3 * data["gestational_age"] - 0.15 * data["age"] ** 2 + 0.2 * data["sim_0"]
    return data.assign(birth_weight=3.5 + signal + rng.normal(0, 0.3, ROWS))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--splits", type=int, default=100)
    parser.add_argument("--jobs", type=int, default=2)
    options = parser.parse_args()
    data = simulate()

    start = time.perf_counter()
    result = aqr.resample(
        "birth_weight ~ .",
        data,
        tau=[0.2, 0.3, 0.5],
        splits=options.splits,
        test_size=6,
        select="gamboost",
        prescreen=[200, 600, 1200, None],
        exempt=CLINICAL,
        n_jobs=options.jobs,
    )
    seconds = time.perf_counter() - start

    print("Simulated data, not the birth-weight study's:")
    print(result.table[["qpe", "qpe_sd", "null_qpe", "size", "size_sd"]].round(3))
    print(
        f"{len(result.splits):,} fits on {data.shape[1] - 1:,} columns with {options.jobs} "
        f"worker(s): {seconds:.0f} s"
    )


if __name__ == "__main__":
    main()
