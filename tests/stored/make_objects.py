"""Write a pickle of each public object that is no result, into a folder named for the release.

Such pickles name private modules. Run it with that release installed; its files never change.
"""

import json
import pickle
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import aqr
from aqr.sklearn import AQFSRegressor


def caught(action):
    try:
        action()
    except aqr.AqrError as error:
        return error


def objects():
    example = aqr.simulate.example(2, n=80, p=30)
    data = example.data
    many = aqr.aqfs("y ~ .", data, [0.3, 0.5])
    modules = (aqr, aqr.datasets, aqr.simulate, aqr.sklearn)
    return {
        "example": example,
        "wide-table": aqr.WideTable(data.to_numpy()[:, 1:], columns={"y": data["y"].to_numpy()}),
        "summaries": [
            many.summary(),
            many[0.3].summary(),
            many[0.3].fit.summary(),
            aqr.gamboost("y ~ .", data, mstop=50).summary(),
            aqr.qscad("y ~ .", data).summary(),
            aqr.qsis("y ~ .", data).summary(),
            aqr.resample("y ~ .", data, splits=3).summary(),
        ],
        "estimator": AQFSRegressor(0.3).fit(data.drop(columns="y"), data["y"]),
        "errors": [
            caught(lambda: aqr.aqfs("y ~ nothing", data)),
            caught(lambda: aqr.aqfs("y ~ .", 3)),
            caught(lambda: aqr.aqfs("y ~ .", data, q=0.3)),
            caught(lambda: many[0.9]),
            aqr.AqrWarning("a warning"),
        ],
        "names": {
            f"{module.__name__}.{name}": getattr(module, name)
            for module in modules
            for name in module.__all__
            if callable(getattr(module, name))
        },
    }


def content(value):
    """Return what an object holds, in a form that JSON holds."""
    if isinstance(value, list):
        return [content(item) for item in value]
    if isinstance(value, dict):
        return [f"{name} is {item is eval(name)}" for name, item in value.items()]
    if isinstance(value, Exception):
        return [type(value).__name__, str(value)]
    if isinstance(value, aqr.Summary):
        return value.as_markdown()
    if isinstance(value, aqr.WideTable):
        return [repr(value), value.matrix[0].tolist(), aqr.aqfs("y ~ .", value).selected]
    if isinstance(value, AQFSRegressor):
        return value.predict(pd.DataFrame(np.eye(30), columns=value.feature_names_in_)).tolist()
    return [value.active(0.3), value.quantile(value.data).tolist(), value.draw(2)["y"].tolist()]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    folder = Path(__file__).with_name(f"objects-{sys.argv[1]}")
    folder.mkdir()
    for kind, made in objects().items():
        (folder / f"{kind}.pickle").write_bytes(pickle.dumps(made, protocol=4))
        (folder / f"{kind}.json").write_text(json.dumps(content(made)) + "\n")
