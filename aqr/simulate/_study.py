"""`study`: compare methods on many simulated data sets."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from aqr._engine.loss import check_loss
from aqr._errors import AqrError
from aqr._model.additive import AdditiveFit
from aqr._model.base import FittedModel
from aqr._support.checks import check_count, check_seed, check_taus, explains_options
from aqr._support.memory import require_memory
from aqr._support.parallel import run_jobs
from aqr._support.progress import ProgressOption
from aqr.simulate import _examples
from aqr.simulate._methods import Method, Trial, read_methods
from aqr.simulate._tables import TEST_ROWS, Study

_SCREENERS, _QBICS = ("qsis", "qasis", "aqfs"), ("qbic1", "qbic2", "qbic3")
_BYTES_PER_RECORD = 2_000


@dataclass(frozen=True)
class _Setting:
    """What a design is studied with, unless the caller says otherwise."""

    taus: tuple[float, ...] = (0.5,)
    methods: tuple[str, ...] = (*_SCREENERS, *_QBICS, "oracle")
    curves: tuple[str, ...] = ()


_PAPER = {
    1: _Setting((0.3, 0.5, 0.7), (*_SCREENERS, "qscad", *_QBICS, "gamboost", "oracle")),
    2: _Setting((0.5, 0.7), (*_SCREENERS, "qscad", *_QBICS, "oracle"), ("X25", "X26")),
    3: _Setting((0.2, 0.5)),
}


@explains_options
def study(
    example: Any,
    tau: Any = None,
    *,
    reps: int = 100,
    methods: Any = None,
    n: int = 300,
    p: int = 3000,
    spline_df: int | None = None,
    n_jobs: int | None = None,
    random_state: Any = 0,
    progress: ProgressOption = "auto",
) -> Study:
    """Run methods on many simulated data sets, and tabulate them as Li, Kong and Zerom do.

    All the methods and quantiles meet the same data sets.

    Parameters
    ----------
    example : {1, 2, 3} or callable
        One of the paper's designs, or your own: ``design(n=, p=, random_state=)`` returns an object
        with ``.data`` (a DataFrame of ``y`` and the candidates), ``.active(tau)`` (the true
        columns' names) and ``.draw(n)`` (new rows).
    tau : float or list of floats, optional
        By default, the paper's levels for that example, or 0.5 for your own.
    reps : int
        The number of data sets.
    methods : list, or dict by label, optional
        By default, the paper's for that example. The screeners are "qsis", "qasis" and "aqfs". The
        selectors are "qscad", "oracle", and AQFS followed by "qbic1", "qbic2", "qbic3", "gamboost",
        "cv" or "adaptive". Your own is a function of ``(data, tau)``. Its result has either
        ``.selected`` and, for a QPE, ``.predict(new)``, or else ``.screened``.
    n, p : int
        The numbers of rows and of candidates.
    spline_df : int, optional
        As in `aqfs`, for the named methods.
    n_jobs : int, optional
        The number of workers; -1 uses every core. By default there is one, unless an enclosing
        ``joblib.parallel_config`` says otherwise. It changes nothing but the times.
    random_state : int, numpy.random.Generator or None
    progress : {"auto", True, False}
        "auto" shows a bar once the call has taken two seconds.

    Returns
    -------
    Study
        With the DataFrames ``.screening``, ``.selection`` and ``.timing``.

    Examples
    --------
    >>> import aqr
    >>> result = aqr.simulate.study(1, tau=0.5, reps=5, p=100, methods=["aqfs", "qbic3"])
    >>> float(result.screening.loc[(0.5, "AQFS"), "All"])
    1.0
    """
    reps, n, p = check_count("reps", reps), check_count("n", n), check_count("p", p)
    if callable(example):
        _check_design(example)
        design, setting = example, _Setting()
        name = f"design {getattr(example, '__name__', 'of your own')}"
    else:
        number = _examples.example(example, 1, p)._number  # which checks both
        design, setting = partial(_examples.example, number), _PAPER[number]
        name = f"Example {number}"
    taus, seed = check_taus(setting.taus if tau is None else tau), check_seed(random_state)
    labelled = read_methods(setting.methods if methods is None else methods, bool(setting.curves))
    records = reps * len(taus) * len(labelled)
    require_memory(records * _BYTES_PER_RECORD, f"A study of {reps:,} data sets", "Lower reps.")

    plan = _Plan(design, n, p, taus, labelled, list(setting.curves), spline_df)
    seeds = np.random.SeedSequence(seed).generate_state(reps).tolist()
    runs = run_jobs(plan.replicate, seeds, n_jobs=n_jobs, label=name, progress=progress)
    rows = [{"rep": rep, **row} for rep, (_, own) in enumerate(runs, 1) for row in own]
    n_rows, n_columns = runs[0][0]  # a design is free to ignore n and p
    return Study(name, n_rows, n_columns - 1, spline_df, seed, pd.DataFrame(rows))


def _check_design(design: Callable[..., Any]) -> None:
    try:
        inspect.signature(design).bind(n=1, p=1, random_state=0)
    except (TypeError, ValueError):
        raise AqrError(
            "A design must take the keywords n, p and random_state, and need no others."
        ) from None


@dataclass(frozen=True)
class _Plan:
    design: Callable[..., Any]
    n: int
    p: int
    taus: list[float]
    methods: dict[str, Method]
    curves: list[str]
    spline_df: int | None

    def replicate(self, seed: int) -> tuple[tuple[int, int], list[dict[str, Any]]]:
        """Return the shape of this seed's data set, and a record for each tau and method."""
        truth = _Truth(self.design(n=self.n, p=self.p, random_state=seed))
        rows = []
        for tau in self.taus:
            trial = Trial(truth.data, tau, truth.active(tau), self.curves, self.spline_df, seed)
            for label, method in self.methods.items():
                try:
                    outcome = trial.run(method)
                    qpe = truth.prediction_error(outcome.model, tau)
                except Exception as error:
                    error.add_note(f"In {label} at tau {tau:g}, on the data of seed {seed}.")
                    raise
                rows.append(
                    {
                        "seed": seed, "tau": tau, "method": label, "stage": outcome.stage,
                        "terms": outcome.terms, "active": trial.active,
                        "given": list(outcome.given), "QPE": qpe, "seconds": outcome.seconds,
                    }
                )  # fmt: skip
        return truth.data.shape, rows


class _Truth:
    """What a design returned, checked, with its test rows."""

    def __init__(self, simulated: Any) -> None:
        if not all(hasattr(simulated, name) for name in ("data", "active", "draw")):
            raise AqrError(
                "A design must return an object with .data, .active(tau) and .draw(n), as "
                f"aqr.simulate.example does. It returned {type(simulated).__name__}."
            )
        self._simulated = simulated
        self.data = _checked_rows(simulated.data, ".data")

    def active(self, tau: float) -> list[Any]:
        names = self._simulated.active(tau)
        if not (pd.api.types.is_list_like(names) and all(name in self.data for name in names)):
            raise AqrError(
                f"A design's .active(tau) must list columns of its .data, not {names!r:.80}."
            )
        return list(dict.fromkeys(names))

    def prediction_error(self, model: Any, tau: float) -> float:
        """Return the mean check loss on the test rows."""
        if model is None:
            return float("nan")
        if not isinstance(model, FittedModel):
            test = self._all_test_columns
            predicted = np.asarray(model.predict(test.drop(columns="y")), np.float64)
            if predicted.shape != (len(test),) or not np.isfinite(predicted).all():
                raise AqrError("A method's .predict(new) must give a finite number for each row.")
        else:
            names = [*model._design.training, *model._terms_used]
            test = self._test_columns(name for name in names if name in self.data)
            if isinstance(model, AdditiveFit):  # the same optimum, without QuantReg's iterations
                matrix = model._design.transform(test, quiet=True)[0]
                predicted = matrix @ model._exact.coefficients()
            else:
                predicted = model._predict(test, quiet=True).to_numpy()
        return float(check_loss(test["y"].to_numpy(np.float64) - predicted, tau).mean())

    def _test_columns(self, names: Any) -> pd.DataFrame:
        if isinstance(self._simulated, _examples.Example):
            return self._simulated._test_rows(TEST_ROWS, names)
        return self._all_test_columns

    @cached_property
    def _all_test_columns(self) -> pd.DataFrame:
        if isinstance(self._simulated, _examples.Example):
            return self._test_columns(self.data.columns)
        return _checked_rows(self._simulated.draw(TEST_ROWS), ".draw(n)")


def _checked_rows(rows: Any, source: str) -> pd.DataFrame:
    if not (isinstance(rows, pd.DataFrame) and "y" in rows):
        raise AqrError(f'A design\'s {source} must give a DataFrame whose response is named "y".')
    return rows
