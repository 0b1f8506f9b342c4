"""`aqfs`: forward screening and selection."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import Any, Literal, overload

from aqr._errors import AqrError, FormulaError, warn
from aqr._formula import Problem, prepare
from aqr._methods.aqfs.registry import SELECTORS
from aqr._methods.aqfs.result import AQFSResult
from aqr._methods.aqfs.selection import Search, Selection
from aqr._model.base import FittedModel
from aqr._model.prediction.held_out import Repetition
from aqr._model.quantile_set import QuantileSet, one_or_several, warn_at
from aqr._path.screen import SOLVERS, make_scorer, screen
from aqr._path.screening import Screening
from aqr._support.checks import (
    check_choice,
    check_count,
    check_flag,
    check_seed,
    check_taus,
    describe_call,
    explains_options,
)
from aqr._support.progress import ProgressOption, check_progress


@overload
def aqfs(
    formula: str, data: Any, tau: float = ..., *, select: str | None = ..., steps: int | None = ...,
    spline_df: int | None = ..., spline_degree: int = ...,
    spline_knots: Literal["quantile", "uniform"] = ..., keep: Any = ..., weights: Any = ...,
    cluster: Hashable = ...,
    missing: Literal["rows", "columns", "median", "raise"] = ..., n_candidates: int | None = ...,
    solver: Literal["simplex", "statsmodels"] = ..., calibrate: bool = ...,
    draws: int | None = ..., random_state: Any = ..., progress: ProgressOption = ...,
) -> AQFSResult: ...  # fmt: skip
@overload
def aqfs(
    formula: str, data: Any, tau: Iterable[float], *, select: str | None = ...,
    steps: int | None = ..., spline_df: int | None = ..., spline_degree: int = ...,
    spline_knots: Literal["quantile", "uniform"] = ..., keep: Any = ..., weights: Any = ...,
    cluster: Hashable = ...,
    missing: Literal["rows", "columns", "median", "raise"] = ..., n_candidates: int | None = ...,
    solver: Literal["simplex", "statsmodels"] = ..., calibrate: bool = ...,
    draws: int | None = ..., random_state: Any = ..., progress: ProgressOption = ...,
) -> QuantileSet[AQFSResult]: ...  # fmt: skip
@explains_options
def aqfs(
    formula: str,
    data: Any,
    tau: float | Iterable[float] = 0.5,
    *,
    select: str | None = "qbic3",
    steps: int | None = None,
    spline_df: int | None = None,
    spline_degree: int = 3,
    spline_knots: Literal["quantile", "uniform"] = "quantile",
    keep: Any = (),
    weights: Any = None,
    cluster: Hashable = None,
    missing: Literal["rows", "columns", "median", "raise"] = "rows",
    n_candidates: int | None = None,
    solver: Literal["simplex", "statsmodels"] = "simplex",
    calibrate: bool = False,
    draws: int | None = None,
    random_state: Any = 0,
    progress: ProgressOption = "auto",
) -> AQFSResult | QuantileSet[AQFSResult]:
    """Find the few terms, among very many, that drive a quantile of the response.

    Additive quantile forward screening (Li, Kong and Zerom) adds one term at a time: the one most
    related to the signs of the present residuals. A criterion then chooses among these models.

    Parameters
    ----------
    formula : str
        Such as ``"y ~ ."``. Each term is one candidate. A bare numeric column gets a spline,
        ``I(x)`` is linear, and ``- x`` leaves a column out. For censored times, the response is
        ``Surv(time, event)`` or ``Surv(log(time), event)``.
    data : DataFrame, dict of arrays, polars or Arrow table, AnnData, WideTable, or path
    tau : float or list of floats
        The quantile level, between 0 and 1.
    select : {"qbic3", "qbic2", "qbic1", "average", "adaptive", "cv", "gamboost", None}
        The paper's QBIC3 is its mildest criterion and QBIC1 its strictest. "adaptive" searches on
        from the path, chooses each term's smoothness, and may select nothing. "cv" cross-validates
        the whole procedure, and "gamboost" boosts the screened terms. None only screens, so the
        model holds every screened term. "average" averages over models: it reports groups of
        columns that stand in for each other, each with a probability, and predicts from the
        average.
    steps : int, optional
        The length of the path. By default it is n / log n, and past 650 rows the path ends once
        the criterion has not improved for 10 steps.
    spline_df : int, optional
        The columns of each spline; by default n^(1/5), rounded down.
    spline_degree : {3, 2, 1}
        Splines are made of cubic, quadratic or straight pieces. The degree is never more than the
        number of columns, and each column beyond it adds a knot, where two pieces join.
    spline_knots : {"quantile", "uniform"}
        Put the knots at quantiles of each variable, or space them equally over its range.
    keep : term or list of terms
        Terms that are in every model.
    weights : column name or array, optional
        Each row's weight in the loss.
    cluster : column name, optional
        The id that dependent rows share, such as a family's or a patient's. Standard errors, tests,
        ``p_noise`` and the criteria then allow for the dependence, and folds keep clusters whole.
    missing : {"rows", "columns", "median", "raise"}
        Drop incomplete rows, drop incomplete columns, fill in medians, or refuse.
    n_candidates : int, optional
        If the columns were pre-screened, how many there were before. The criteria and ``p_noise``
        then allow for the whole search.
    solver : {"simplex", "statsmodels"}
        "statsmodels" refits each step with QuantReg, as a slow cross-check, and reports its
        answer with no exact pivots.
    calibrate : bool
        Repeat the whole selection without each of 10 folds, and shift each predicted quantile so
        that a share tau of the held-out rows lies below it. It takes about ten times as long.
    draws : int, optional
        For ``select="average"``, the number of models to draw; by default 160. Up to eight times
        as many are drawn while a finding depends on the seed.
    random_state : int, numpy.random.Generator or None
        Seeds the draws of "average", every fold, and bootstrap standard errors.
    progress : {"auto", True, False}
        "auto" shows a bar once a call has taken two seconds.

    Returns
    -------
    AQFSResult, or a QuantileSet of them for a list of tau

    Examples
    --------
    >>> import aqr
    >>> data = aqr.simulate.example(1).data
    >>> sorted(aqr.aqfs("y ~ .", data, tau=0.5).selected)
    ['X12', 'X15', 'X20', 'X6']
    """
    taus, seed = check_taus(tau), check_seed(random_state)
    check_choice("select", select, SELECTORS)
    check_choice("solver", solver, SOLVERS)
    check_progress(progress)
    calibrate = check_flag("calibrate", calibrate)
    steps = None if steps is None else check_count("steps", steps)
    if draws is not None and select != "average":
        raise AqrError('draws is for select="average". Choose that selector, or leave draws out.')
    draws = None if draws is None else check_count("draws", draws, least=40)
    problem = prepare(
        formula, data, keep=keep, weights=weights, missing=missing, spline_df=spline_df,
        spline_degree=spline_degree, spline_knots=spline_knots, cluster=cluster,
    )  # fmt: skip
    problem.check_reach(taus)
    if not problem.candidates.count:
        raise FormulaError(
            'There are no candidates to screen. Name some, as in "y ~ .", or fit the model as it '
            "is with aqreg()."
        )
    SELECTORS[select].limits.check(problem.observations)
    SELECTORS[select].check(problem)
    if n_candidates is not None:
        n_candidates = check_count("n_candidates", n_candidates, least=problem.candidates.count)
    call = describe_call(
        aqfs, formula, tau=tau, select=select, steps=steps, spline_df=spline_df,
        spline_degree=spline_degree, spline_knots=spline_knots, keep=keep,
        weights=weights, cluster=cluster, missing=missing, n_candidates=n_candidates,
        solver=solver, calibrate=calibrate, draws=draws,
    )  # fmt: skip

    procedure = _Procedure(tuple(taus), select, steps, solver, n_candidates, draws, seed)
    outcomes = procedure.run(problem, progress)
    cautions = [selection.cautions(screening) for screening, selection in outcomes]
    for own, (screening, _) in zip(cautions, outcomes, strict=True):
        if screening.ending == "exact" or (screening.ending == "rows" and steps is not None):
            own.append(str(screening.explain_ending()))
    warn_at(taus, cautions)

    repetition = Repetition(problem, procedure.predictors, seed, progress)
    if calibrate:
        if n_candidates is not None and n_candidates > problem.candidates.count:
            warn(
                "Calibration cannot repeat the pre-screening. If that used the response on these "
                "rows, the quantiles are still too close together: give aqfs() all the candidates."
            )
        pairs = zip(outcomes, repetition.run(problem), strict=True)
        results = [AQFSResult(call, *outcome, held_out) for outcome, held_out in pairs]
    else:
        repetition.serve([selection.predictor for _, selection in outcomes])
        results = [AQFSResult(call, *outcome) for outcome in outcomes]
    return one_or_several(tau, results)


@dataclass(frozen=True)
class _Procedure:
    """Screening and selection at each tau: all that calibration must repeat."""

    taus: tuple[float, ...]
    select: str | None
    steps: int | None
    solver: str
    n_candidates: int | None
    draws: int | None
    seed: int

    def run(self, problem: Problem, progress: ProgressOption) -> list[tuple[Screening, Selection]]:
        outcomes = []
        with make_scorer(problem, self.steps, progress) as scorer:
            search = Search(problem, scorer, self.solver, progress, self.taus, self.draws)
            for tau in self.taus:
                screening = screen(
                    problem, tau, scorer, steps=self.steps, solver=self.solver,
                    n_candidates=self.n_candidates, seed=self.seed, progress=progress,
                )  # fmt: skip
                outcomes.append((screening, SELECTORS[self.select].select(screening, search)))
        return outcomes

    def predictors(self, problem: Problem) -> list[FittedModel]:
        return [selection.predictor for _, selection in self.run(problem, False)]
