"""`qscad`: quantile regression with the SCAD or lasso penalty."""

import math
import numbers
from collections.abc import Iterable
from typing import Any, Literal, overload

import numpy as np
import pandas as pd

from aqr._engine.observations import Limits
from aqr._engine.simplex.solver import QuantileSimplex
from aqr._engine.simplex.tilt import lowest_fit_level
from aqr._errors import AqrError, FormulaError
from aqr._formula import Problem, prepare
from aqr._methods.penalised.fit import PenalisedFit
from aqr._methods.penalised.result import QSCADResult
from aqr._methods.penalised.scad import PenalisedProblem, bic_price
from aqr._methods.penalised.standardised import standardise
from aqr._model.prediction.held_out import Repetition
from aqr._model.quantile_set import QuantileSet, one_or_several, warn_at
from aqr._path.stopping import default_steps
from aqr._support.arrays import Floats, Ints
from aqr._support.checks import (
    check_choice,
    check_count,
    check_seed,
    check_taus,
    describe_call,
    explains_options,
)
from aqr._support.progress import Progress, ProgressOption, check_progress
from aqr._support.splits import N_FOLDS

_LIMITS = Limits("qscad()", ("censoring",), "Use aqfs() to screen and select, or aqreg() to fit.")


@overload
def qscad(
    formula: str, data: Any, tau: float = ..., *, penalty: Literal["scad", "lasso"] = ...,
    select: Literal["bic", "cv"] = ..., lam: float | None = ..., folds: int = ...,
    spline_df: int | None = ..., keep: Any = ..., weights: Any = ...,
    missing: Literal["rows", "columns", "median", "raise"] = ..., n_candidates: int | None = ...,
    random_state: Any = ..., progress: ProgressOption = ...,
) -> QSCADResult: ...  # fmt: skip
@overload
def qscad(
    formula: str, data: Any, tau: Iterable[float], *, penalty: Literal["scad", "lasso"] = ...,
    select: Literal["bic", "cv"] = ..., lam: float | None = ..., folds: int = ...,
    spline_df: int | None = ..., keep: Any = ..., weights: Any = ...,
    missing: Literal["rows", "columns", "median", "raise"] = ..., n_candidates: int | None = ...,
    random_state: Any = ..., progress: ProgressOption = ...,
) -> QuantileSet[QSCADResult]: ...  # fmt: skip
@explains_options
def qscad(
    formula: str,
    data: Any,
    tau: float | Iterable[float] = 0.5,
    *,
    penalty: Literal["scad", "lasso"] = "scad",
    select: Literal["bic", "cv"] = "bic",
    lam: float | None = None,
    folds: int = N_FOLDS,
    spline_df: int | None = None,
    keep: Any = (),
    weights: Any = None,
    missing: Literal["rows", "columns", "median", "raise"] = "rows",
    n_candidates: int | None = None,
    random_state: Any = 0,
    progress: ProgressOption = "auto",
) -> QSCADResult | QuantileSet[QSCADResult]:
    """Select among very many linear terms by penalised quantile regression.

    This is Q-SCAD (Wang, Wu and Li 2012) or, with ``bs()`` terms, QN-SCAD (Sherwood and Wang
    2016). The columns and the response are standardised, so their units do not matter.

    Parameters
    ----------
    formula : str
        Such as ``"y ~ ."`` or ``"y ~ bs(age) + ."``. A bare column is linear and penalised, and a
        ``bs()`` term is in every model, unpenalised. Each level of a factor is penalised.
    data, tau
        As in `aqfs`.
    penalty : {"scad", "lasso"}
        SCAD (a = 3.7) leaves large coefficients unshrunk.
    select : {"bic", "cv"}
        Choose lambda by the least log(loss) + k max(log(p) log(log n), log n) / (2 n), for k
        penalised coefficients that are not zero, or by the least cross-validated loss. In the
        BIC's loss, no residual counts for more than 10 median absolute deviations of the response.
    lam : float, optional
        Use this lambda instead. It multiplies a penalty that is added to the mean check loss.
    folds : int
        The number of folds for ``select="cv"``.
    spline_df : int, optional
        The columns of a ``bs()`` term that gives no size; by default n^(1/5), rounded down.
    keep : term or list of terms
        Terms that are in every model, unpenalised.
    weights, missing, progress
        As in `aqfs`.
    n_candidates : int, optional
        If the columns were pre-screened, how many there were before. The BIC takes it for p.
    random_state : int, numpy.random.Generator or None
        Seeds the folds.

    Returns
    -------
    QSCADResult, or a QuantileSet of them for a list of tau

    Examples
    --------
    >>> import aqr
    >>> data = aqr.simulate.example(1).data
    >>> aqr.qscad("y ~ .", data, tau=0.5).selected
    ['X6', 'X12', 'X15', 'X20']
    """
    taus, seed = check_taus(tau), check_seed(random_state)
    check_choice("penalty", penalty, ("scad", "lasso"))
    check_choice("select", select, ("bic", "cv"))
    check_progress(progress)
    lam, folds = _check_lambda(lam, select), check_count("folds", folds, least=2)
    problem = prepare(
        formula,
        data,
        keep=keep,
        weights=weights,
        missing=missing,
        spline_df=spline_df,
        linear=True,
        limits=_LIMITS,
    )
    call = describe_call(
        qscad, formula, tau=tau, penalty=penalty, select=select, lam=lam, folds=folds,
        spline_df=spline_df, keep=keep, weights=weights, missing=missing, n_candidates=n_candidates,
    )  # fmt: skip
    held_out = problem.observations.splitter(seed).folds(folds) if select == "cv" else None

    search = _Search(problem, penalty, n_candidates, progress)
    results = [search.run(call, level, lam, held_out) for level in taus]
    warn_at(taus, [result._cautions() for result in results])

    def repeat(part: Problem) -> list[PenalisedFit]:
        again = _Search(part, penalty, n_candidates, False)
        inner = part.observations.splitter(seed).folds_up_to(folds) if select == "cv" else None
        return [again.run(call, level, lam, inner).fit for level in taus]

    Repetition(problem, repeat, seed, progress).serve([result.fit for result in results])
    return one_or_several(tau, results)


def _check_lambda(lam: Any, select: str) -> float | None:
    if lam is None:
        return None
    if isinstance(lam, bool) or not isinstance(lam, numbers.Real) or not 0 < float(lam) < math.inf:
        raise AqrError(
            f"lam must be one positive number, such as 0.05, not {lam!r}. For a fit without a "
            "penalty, use aqreg()."
        )
    if select == "cv":
        raise AqrError('Give either lam or select="cv", which chooses it, not both.')
    return float(lam)


class _Search:
    """What the quantiles share: which terms are penalised, and their standardised columns."""

    def __init__(
        self, problem: Problem, penalty: str, n_candidates: int | None, progress: ProgressOption
    ) -> None:
        self.problem, self.penalty, self.progress = problem, penalty, progress
        self.splines = [
            candidate
            for candidate, recipe in sorted(problem.candidates.layout.recipes.items())
            if len(recipe.parts) == 1 and recipe.parts[0].form in ("bs", "poly")
        ]
        self.penalised = np.delete(np.arange(problem.candidates.count), self.splines)
        count = len(self.penalised)
        if not count:
            raise FormulaError(
                "There are no terms to penalise: bs() terms and kept ones never are. Name some "
                'columns, as in "y ~ .", or fit the model as it is with aqreg().'
            )
        self.n_candidates = count
        if n_candidates is not None:
            self.n_candidates = check_count("n_candidates", n_candidates, least=count)
        self.mean_weight = float(problem.observations.weights.mean())
        self.weights = problem.observations.relative_weights
        candidates = (problem.restrict(self.penalised) if self.splines else problem).candidates
        with Progress("Standardising", count, progress) as bar:
            self.columns, owners = standardise(candidates, self.weights, bar.advance)
        self.owners = self.penalised[owners]

    def run(self, call: str, tau: float, lam: float | None, folds: Ints | None) -> QSCADResult:
        problem, n = self.problem, self.problem.n_rows
        base = self._fit_unpenalised(tau)
        engine = PenalisedProblem(
            base, self.columns, problem.y, self.weights, self.penalty == "scad"
        )
        lambdas, price = engine.lambdas(), bic_price(n, self.n_candidates)
        room = n - base.n_params
        with Progress(f"Fitting at tau {tau:g}", None, self.progress) as bar:
            if lam is None:
                # Cross-validation favours larger models than the BIC does.
                most = min(default_steps(n) * (1 if folds is None else 2), room // 2)
                path = engine.path(lambdas, most, price, bar.advance)
            else:
                lambdas = np.append(lambdas[lambdas > lam], lam)
                path = engine.path(lambdas, room - 1, None, bar.advance)
        if lam is not None and path.ending == "size":
            raise AqrError(
                f"lam={lam:g} is so small that the fit would pass through all {n:,} rows. Use at "
                f"least {1.01 * path.lambdas[-1]:.3g}, or leave lam out to have it chosen."
            )

        losses = np.array(path.losses) * self.mean_weight
        table = {"lam": path.lambdas, "nonzero": path.sizes, "loss": losses}
        table["bic"] = path.bic(price) + math.log(self.mean_weight)
        rule = "given" if lam is not None else "bic" if folds is None else "cv"
        if folds is not None:
            with Progress("Cross-validating", len(losses), self.progress) as bar:
                table["cv"], table["cv_se"] = engine.cross_validate(
                    lambdas[: len(losses)], folds, bar.advance
                )
        chosen = len(losses) - 1 if lam is not None else _first_least(table[rule], rule)
        terms = sorted({*self.splines, *self.owners[path.supports[chosen]].tolist()})
        entered, slopes = path.slope_matrix()
        return QSCADResult(
            _call=call,
            _fit=PenalisedFit(problem.design(terms), tau, engine.fitted(path, chosen)),
            _method="Lasso" if self.penalty == "lasso" else "QN-SCAD" if self.splines else "Q-SCAD",
            _rule=rule,
            _path=pd.DataFrame(table).rename_axis("step"),
            _chosen=chosen,
            _ending=path.ending,
            _slopes=slopes,
            _labels=[self._label(column) for column in entered.tolist()],
            _unpenalised=[*problem.kept_names, *(problem.names[j] for j in self.splines)],
            _n_candidates=self.n_candidates,
            _data_notes=problem.notes.lines(),
        )

    def _fit_unpenalised(self, tau: float) -> QuantileSimplex:
        problem = self.problem
        fit = problem.observations.fit(lowest_fit_level(tau))
        for basis in [*problem.kept_bases(), *map(problem.candidates.basis, self.splines)]:
            if fit.add(basis, problem.n_rows - 1) is None:
                raise AqrError(
                    "The kept terms and bs() terms, which are not penalised, have as many "
                    f"parameters as the data have rows ({problem.n_rows}). Use fewer, or select "
                    "among splines with aqfs()."
                )
        return fit

    def _label(self, column: int) -> str:
        candidate = int(self.owners[column])
        name = self.problem.names[candidate]
        kind = self.problem.candidates.layout.unranked.get(candidate)
        place = column - int(self.owners.searchsorted(candidate))
        if kind == "factor":
            design = self.problem.design([candidate])
            return f"{name}[{design.variable(-1).categories[place]}]"
        return f"{name}[{place}]" if kind else str(name)


def _first_least(criterion: Floats, rule: str) -> int:
    """Return the largest lambda at which the criterion is least, but for rounding."""
    least = criterion.min()
    return int((criterion <= least + 1e-10 * (least if rule == "cv" else 1)).argmax())
