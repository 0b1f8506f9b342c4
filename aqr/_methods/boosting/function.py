"""`gamboost`: additive quantile regression by boosting."""

from collections.abc import Iterable
from typing import Any, Literal, overload

import numpy as np
import pandas as pd

from aqr._engine.observations import Limits
from aqr._errors import AqrError, DataError, FormulaError
from aqr._formula import Problem, prepare
from aqr._methods.boosting.algorithm import MAX_SEARCH, check_size
from aqr._methods.boosting.fit import BoostedFit, Booster
from aqr._methods.boosting.learners import PSpline
from aqr._methods.boosting.result import GamBoostResult
from aqr._model.prediction.held_out import Repetition
from aqr._model.quantile_set import QuantileSet, one_or_several, warn_at
from aqr._support.arrays import Ints
from aqr._support.checks import (
    check_count,
    check_flag,
    check_seed,
    check_taus,
    describe_call,
    explains_options,
)
from aqr._support.progress import ProgressOption, check_progress
from aqr._support.splits import N_FOLDS

_LIMITS = Limits(
    "gamboost()", ("censoring",), "Use aqfs() to screen and select, or aqreg() to fit."
)


@overload
def gamboost(
    formula: str, data: Any, tau: float = ..., *, mstop: int | None = ..., folds: Any = ...,
    max_mstop: int = ..., keep: Any = ..., weights: Any = ...,
    missing: Literal["rows", "columns", "median", "raise"] = ..., mboost: bool = ...,
    random_state: Any = ..., progress: ProgressOption = ...,
) -> GamBoostResult: ...  # fmt: skip
@overload
def gamboost(
    formula: str, data: Any, tau: Iterable[float], *, mstop: int | None = ..., folds: Any = ...,
    max_mstop: int = ..., keep: Any = ..., weights: Any = ...,
    missing: Literal["rows", "columns", "median", "raise"] = ..., mboost: bool = ...,
    random_state: Any = ..., progress: ProgressOption = ...,
) -> QuantileSet[GamBoostResult]: ...  # fmt: skip
@explains_options
def gamboost(
    formula: str,
    data: Any,
    tau: float | Iterable[float] = 0.5,
    *,
    mstop: int | None = None,
    folds: Any = N_FOLDS,
    max_mstop: int = MAX_SEARCH,
    keep: Any = (),
    weights: Any = None,
    missing: Literal["rows", "columns", "median", "raise"] = "rows",
    mboost: bool = False,
    random_state: Any = 0,
    progress: ProgressOption = "auto",
) -> GamBoostResult | QuantileSet[GamBoostResult]:
    """Fit a quantile of the response by boosting, one small step in one term at a time.

    This is the GamBoost of Fenske, Kneib and Hothorn (2011). A term is selected if any iteration
    updates it. With thousands of candidates, ``aqfs(select="gamboost")`` is much quicker.

    Parameters
    ----------
    formula : str
        Such as ``"y ~ ."``. A bare numeric column gets a P-spline with 4 degrees of freedom, and
        ``I(x)`` is linear.
    data, tau, weights, missing, progress
        As in `aqfs`.
    mstop : int, optional
        The number of iterations. By default, cross-validation chooses it.
    folds : int or array
        The number of random folds, or for each row of `data` the label of the fold that holds it
        out.
    max_mstop : int
        The search covers 1,000 iterations, and doubles up to this limit while the best `mstop`
        is in its last fifth.
    keep : term or list of terms
        Terms that are fitted first, and so are in the model whatever `mstop` is.
    mboost : bool
        Do as R's mboost does: start from the median, and take steps of 0.1 in the units of the
        response. By default boosting starts from the tau-th quantile, and the result does not
        depend on those units.
    random_state : int, numpy.random.Generator or None
        Seeds the folds.

    Returns
    -------
    GamBoostResult, or a QuantileSet of them for a list of tau

    Examples
    --------
    >>> import aqr
    >>> data = aqr.simulate.example(1, p=30).data
    >>> sorted(aqr.gamboost("y ~ .", data, mstop=100).selected)
    ['X12', 'X15', 'X20', 'X6']
    """
    taus, seed = check_taus(tau), check_seed(random_state)
    mboost, max_mstop = check_flag("mboost", mboost), check_count("max_mstop", max_mstop)
    check_progress(progress)
    if mstop is not None:
        mstop = check_count("mstop", mstop, least=0)
        if max_mstop != MAX_SEARCH or not isinstance(folds, int) or folds != N_FOLDS:
            raise AqrError("folds and max_mstop are for choosing mstop. Give either them or mstop.")
    problem = prepare(formula, data, keep=keep, weights=weights, missing=missing, limits=_LIMITS)
    count, n_kept = problem.candidates.count, len(problem.kept_names)
    if not count + n_kept:
        raise FormulaError('There are no terms to boost. Name some, as in "y ~ .".')
    held_out = _read_folds(folds, problem, seed) if mstop is None else None
    n_runs = 1 if held_out is None else 2 + int(held_out.max())
    # Before the design copies every column, and as if each term were the commonest kind.
    check_size([PSpline(0, 1)] * count, problem.n_rows, n_runs, 0)
    call = describe_call(
        gamboost, formula, tau=tau, mstop=mstop, folds=folds, max_mstop=max_mstop, keep=keep,
        weights=weights, missing=missing, mboost=mboost,
    )  # fmt: skip

    booster, results, cautions = _booster(problem), [], []
    for level in taus:
        fit = booster.fit(
            level, mstop=mstop, folds=held_out, max_search=max_mstop, mboost=mboost,
            progress=progress,
        )  # fmt: skip
        cautions.append(_cautions(fit, mboost))
        results.append(GamBoostResult(call, fit, count, cautions[-1] + problem.notes.lines()))
    warn_at(taus, cautions)

    n_folds = None if held_out is None else int(held_out.max()) + 1

    def repeat(part: Problem) -> list[BoostedFit]:
        inner = None if n_folds is None else part.observations.splitter(seed).folds_up_to(n_folds)
        again = _booster(part)
        return [
            again.fit(level, mstop=mstop, folds=inner, max_search=max_mstop, mboost=mboost)
            for level in taus
        ]

    Repetition(problem, repeat, seed, progress).serve([result.fit for result in results])
    return one_or_several(tau, results)


def _booster(problem: Problem) -> Booster:
    count, n_kept = problem.candidates.count, len(problem.kept_names)
    # A P-spline needs no more rows than a line, so no term is made linear for want of them.
    design = problem.design(range(count), [max(2, problem.spline_df)] * (n_kept + count))
    return Booster(design, n_kept)


def _read_folds(folds: Any, problem: Problem, seed: int) -> Ints:
    """Return the fold, from 0, that holds out each of the rows used."""
    if not pd.api.types.is_list_like(folds, allow_sets=False):
        n_folds = check_count("folds", folds, least=2)
        return problem.observations.splitter(seed).folds(n_folds)
    index = problem._layout.source.index
    if isinstance(folds, pd.Series) and not folds.index.equals(index):
        if not (folds.index.is_unique and index.isin(folds.index).all()):
            raise DataError(
                "The index of folds= does not match the data's. Align it, or pass "
                "folds.to_numpy() to match the rows by position."
            )
        folds = folds.reindex(index)
    labels = np.asarray(folds, object)
    if labels.shape != (len(index),) or not all(map(pd.api.types.is_scalar, labels)):
        raise DataError(
            f"folds= needs a number of folds, or one label for each of the {len(index):,} rows; "
            f"its shape is {labels.shape}."
        )
    codes = pd.factorize(labels[problem._table_rows(np.arange(problem.n_rows))])[0]
    if codes.min() < 0 or codes.max() < 1:
        raise DataError("folds= must give every row a fold, and name at least 2 folds.")
    return codes


def _cautions(fit: BoostedFit, mboost: bool) -> list[str]:
    design, tuning = fit._design, fit._model.tuning
    if not np.ptp(design.y):
        return [f"{design.response} is constant, so there is nothing to explain."]
    if not (tuning and tuning.hit_limit):
        return []
    remedy = ", or use mboost=False, whose steps suit the units of the response" if mboost else ""
    return [
        f"The cross-validated risk is least at {fit.mstop:,} iterations, near the limit of "
        f"{tuning.risk.shape[1] - 1:,}, so more may fit better. Raise max_mstop{remedy}."
    ]
