"""Time qasis(), qscad() and gamboost(), the first two beside their peers.

    python benchmarks/rivals.py

All data are simulated. It needs scikit-learn, and R with quantreg. Each time of aqr's is the whole
warm call from a DataFrame, the best of 3. The peers are timed on their fits alone.
"""

import subprocess
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.linear_model import QuantileRegressor
from speed import least_time

import aqr

TAU = 0.5
SPLINE_DF = 3
PEER_FITS = 10


def time_qasis(data: pd.DataFrame) -> str:
    def screen() -> aqr.MarginalResult:
        return aqr.qasis("y ~ .", data, TAU, spline_df=SPLINE_DF, progress=False)

    scores = screen().scores[data.columns[1:]].to_numpy()
    ours = least_time(screen)
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "data.csv"
        data.to_csv(file, header=False, index=False)
        command = ["Rscript", Path(__file__).with_suffix(".R"), file, str(TAU), str(SPLINE_DF)]
        output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    theirs, *expected = map(float, output.split())
    return (
        f"QaSIS: {ours:.3f} s. A loop over R's rq.fit: {theirs:.3f} s. Ratio {theirs / ours:.1f}. "
        f"Scores differ by at most {np.abs(scores / expected - 1).max():.0e} of R's."
    )


def time_qscad(data: pd.DataFrame) -> str:
    lasso = aqr.qscad("y ~ .", data, TAU, penalty="lasso", progress=False).path
    path = aqr.qscad("y ~ .", data, TAU, progress=False).path
    ours = least_time(lambda: aqr.qscad("y ~ .", data, TAU, progress=False).params)

    # QuantileRegressor fits the lasso, which is only the first of SCAD's rounds at each lambda.
    x, y = data.drop(columns="y").to_numpy(), data["y"].to_numpy()
    x = (x - x.mean(axis=0)) / x.std(axis=0)
    theirs, difference = 0.0, 0.0
    for step in np.linspace(0, min(len(path), len(lasso)) - 1, PEER_FITS).round().astype(int):
        start = time.perf_counter()
        peer = QuantileRegressor(quantile=TAU, alpha=lasso["lam"][step]).fit(x, y)
        theirs += time.perf_counter() - start
        residuals = y - peer.predict(x)
        loss = residuals @ (TAU - (residuals < 0))
        difference = max(difference, abs(lasso["loss"][step] / loss - 1))
    return (
        f"Q-SCAD, tuned over {len(path)} lambdas: {ours:.3f} s. {PEER_FITS} fits of "
        f"QuantileRegressor along that path: {theirs:.1f} s. Ratio {theirs / ours:.0f}. "
        f"Lasso losses differ by at most {difference:.0e} of scikit-learn's."
    )


def time_gamboost() -> str:
    data = aqr.simulate.example(3, n=58, p=30).data.iloc[:, :15]

    def boost() -> object:
        return aqr.gamboost("y ~ .", data, TAU, folds=10, max_mstop=1000, progress=False)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", aqr.AqrWarning)  # the search is cut short on purpose
        boost()
        seconds = least_time(boost)
    return f"Boosting, n = 58, 14 terms, 10 folds of 1,000 iterations: {seconds:.3f} s."


if __name__ == "__main__":
    example = aqr.simulate.example(1, n=300, p=3000).data
    print(f"Example 1 with n = 300 and p = 3,000, at tau {TAU}", flush=True)
    print(time_qasis(example), flush=True)
    print(time_qscad(example), flush=True)
    print(time_gamboost())
