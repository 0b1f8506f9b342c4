"""Cross-validate the default's 80% range on real data, with and without calibration.

    python benchmarks/calibration.py FOLDER

Each CSV file in the folder is a data set of numbers, with the response in its first column.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import aqr

TAUS = np.array([0.1, 0.9])
FOLDS = 5


def measure(file: Path) -> dict[str, float]:
    data = pd.DataFrame(pd.read_csv(file).to_numpy(float)).add_prefix("x")
    folds = np.random.default_rng(0).permutation(len(data)) % FOLDS
    plain, calibrated, interval = limits = np.empty((3, len(data), 2))
    for fold in range(FOLDS):
        test = folds == fold
        many = aqr.aqfs("x0 ~ .", data[~test], TAUS, calibrate=True, progress=False)
        plain[test] = np.sort(np.column_stack([r.fit.predict(data[test]) for r in many.values()]))
        calibrated[test] = many.predict(data[test])
        interval[test] = many[0.9].predict(data[test], interval="prediction", alpha=0.2).iloc[:, 1:]
    residuals = data[["x0"]].to_numpy() - limits
    covered = np.mean((residuals[..., 0] >= 0) & (residuals[..., 1] <= 0), axis=1)
    losses = np.mean(residuals * (TAUS - (residuals < 0)), axis=(1, 2))
    names = ["plain", "calibrated", "prediction interval"]
    return {**dict(zip(names, covered, strict=True)), "loss ratio": losses[1] / losses[0]}


if __name__ == "__main__":
    warnings.simplefilter("ignore", aqr.AqrWarning)
    files = sorted(Path(sys.argv[1]).glob("*.csv*"))
    table = pd.DataFrame({file.name.partition(".")[0]: measure(file) for file in files}).T
    print(pd.concat([table, table.agg(["mean", "min", "max"])]).round(3).to_string())
