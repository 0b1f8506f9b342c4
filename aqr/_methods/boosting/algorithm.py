"""Additive quantile regression by componentwise boosting (Fenske, Kneib and Hothorn 2011).

From a constant, each iteration fits every learner to the check loss's negative gradient (tau where
y >= fit, else tau - 1), and adds a small multiple of the one with the least squared error.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from aqr._engine.loss import check_loss, weighted_quantile
from aqr._errors import AqrError
from aqr._methods.boosting.learners import Learner, Linear
from aqr._methods.boosting.smoothers import lay_out, make_smoothers
from aqr._methods.boosting.steps import NO_LEARNER, Layout, State, iterate
from aqr._storage import stored
from aqr._support.arrays import Array, Floats, Ints
from aqr._support.memory import require_memory

FIRST_SEARCH = 1_000
MAX_SEARCH = 16_000
MAX_BLOCK_COLUMNS = 1_000
KEPT_ROUNDS = 100

_NEAR_THE_END = 0.8  # a best mstop beyond this share of the search doubles the search
_STEEP_FALL = 0.15  # of the risk beyond that share; more than this moves a soft limit
_WORK_PER_CALL = 2 * 10**8  # multiplications, at worst, between chances to notice Ctrl-C

Advance = Callable[[int], None]


@stored("boosting.tuning")
@dataclass(frozen=True, eq=False)
class Tuning:
    """The cross-validation that chose mstop.

    Attributes
    ----------
    risk : (folds, searched + 1) array
        Each fold's weighted mean check loss on its held-out rows, after 0, 1, ... iterations.
    mstop : int
        Where the mean over folds is least.
    hit_limit : bool
        The search reached its limit with `mstop` still in its last fifth.
    """

    risk: Floats
    mstop: int
    hit_limit: bool


@stored("boosting.model")
@dataclass(frozen=True, eq=False)
class Boosted:
    """A boosted model: `offset` plus the effects of the selected terms.

    Terms are numbered by their position in the call to `boost`. All is in the units of y.

    Attributes
    ----------
    offset : float
        The constant that boosting started from.
    learners, coefficients : dict by term
        For the selected terms only: the kept ones, then the others in order of entry.
    shares : dict by term
        Each selected term's share of the fall in training risk. They sum to 1, unless no term
        lowered it. A term whose steps raised it on balance has share 0.
    lambdas : dict by term
        The penalty of each selected P-spline.
    chosen : (mstop,) array
        The term that each iteration chose, or -1 if none could fit the gradient at all.
    risk : (mstop + 1,) array
        The weighted mean check loss on the training rows after 0, 1, ... iterations.
    fitted : (n,) array
    tuning : Tuning or None
        None if mstop was given.
    """

    offset: float
    learners: dict[int, Learner]
    coefficients: dict[int, Floats]
    shares: dict[int, float]
    lambdas: dict[int, float]
    chosen: Ints
    risk: Floats
    fitted: Floats
    tuning: Tuning | None

    @property
    def mstop(self) -> int:
        return len(self.chosen)

    @property
    def selected(self) -> list[int]:
        return list(self.learners)

    def effect(self, term: int, values: Array) -> Floats:
        """Return a selected term's effect at new values. It is not centred."""
        return self.learners[term].evaluate(values, self.coefficients[term])


def boost(
    learners: Sequence[Learner],
    values: Sequence[Array],
    y: Floats,
    tau: float,
    *,
    mstop: int | None = None,
    folds: Ints | None = None,
    weights: Floats | None = None,
    keep: Sequence[int] = (),
    nu: float = 0.1,
    mboost: bool = False,
    max_search: int = MAX_SEARCH,
    soft_limit: int | None = None,
    advance: Advance = lambda iterations: None,
) -> Boosted:
    """Boost the tau-quantile of y, for a given or a cross-validated number of iterations.

    Parameters
    ----------
    learners, values : sequences, one item for each term
        A term's learner, such as ``PSpline.learn(x)``, and its n training values, none missing.
        A term that is constant on the rows being fitted is never chosen.
    y : (n,) array
    tau : float
    mstop : int, optional
        The number of iterations, 0 or more. Give either this or `folds`.
    folds : (n,) array, optional
        The fold that holds out each row; see `make_folds`. Knots and the step length are shared
        by the folds; penalties and the offset are each fold's own. The search covers
        `FIRST_SEARCH` iterations, and doubles while the best mstop is in its last fifth.
    weights : (n,) array, optional
        Case weights, not negative. Integers act as repeated rows.
    keep : sequence of int
        Terms that are in the model whatever mstop is. They take `KEPT_ROUNDS` steps each, in
        turn, before iteration 1, and so have first claim on the signal. After that they compete
        like any other term.
    nu : float
        The step length.
    mboost : bool
        Do as R's mboost does: start from the median, and take steps in the units of y. By default
        boosting starts from the tau-quantile, and steps are relative to a robust spread of y, so
        that the result does not depend on its units.
    max_search : int
        The most iterations that cross-validation tries.
    soft_limit : int, optional
        An earlier end to the search, which grows by half while the risk falls steeply there.
    advance : callable, optional
        Called now and then with the iterations done since, in a fold or in the final fit.

    Raises
    ------
    AqrError
        If it would need more memory than the machine has, if a block has more than
        `MAX_BLOCK_COLUMNS` columns, or if fewer than two folds have any weight.
    """
    if (mstop is None) == (folds is None):
        raise TypeError("boost() takes either mstop or folds.")
    y = np.asarray(y, np.float64)
    weights = np.ones(len(y)) if weights is None else np.asarray(weights, np.float64)
    n_folds = 0 if folds is None else len(np.unique(folds))
    check_size(learners, len(y), 1 + n_folds, max_search if mstop is None else mstop)

    unit = 1.0 if mboost else _step_unit(y, weights, tau)
    problem = _Problem(
        learners=learners,
        layout=lay_out(learners, values, len(y)),
        y=y,
        tau=float(tau),
        start_quantile=0.5 if mboost else tau,
        unit=unit or 1.0,
        step=float(nu) if unit else 0.0,
        keep=np.array(keep, dtype=np.intp),
    )
    limit = min(soft_limit or max_search, max_search)
    tuning = None if folds is None else _tune(problem, weights, folds, limit, max_search, advance)
    iterations = tuning.mstop if tuning else mstop or 0
    run = _Run(problem, weights, weights)
    run.extend(iterations, advance)
    return _collect(run, float(weights.sum()), tuning)


def check_size(learners: Sequence[Learner], n_rows: int, n_runs: int, iterations: int) -> None:
    """Refuse a problem that is too large. `n_runs` counts the folds and the final fit."""
    widest = max((learner.size - 1 for learner in learners if type(learner) is Linear), default=0)
    if widest > MAX_BLOCK_COLUMNS:
        raise AqrError(
            f"A term has {widest:,} columns, and boosting allows {MAX_BLOCK_COLUMNS:,}. Merge the "
            "levels of its factors, or leave it out."
        )
    shared = 24 * n_rows * sum(learner.width for learner in learners)
    smoothers = sum(learner.size * (learner.width + 6) for learner in learners)
    needed = shared + 8 * n_runs * (smoothers + 4 * n_rows + 4 * iterations)
    require_memory(
        needed,
        f"Boosting {len(learners):,} terms on {n_rows:,} rows for up to {iterations:,} iterations",
        'Screen the terms first, with aqfs(select="gamboost"), or use fewer rows, folds or '
        "iterations.",
    )


def _step_unit(y: Floats, weights: Floats, tau: float) -> float:
    """Return the length, in units of y, that steps are relative to; 0 if y is constant.

    It is the median size of the nonzero deviations from the median, adjusted for tau: a step
    closes a share of the error that is proportional to the density at the quantile, so dividing
    by the normal density there gives every tau about the same pace.
    """
    deviations = np.abs(y - weighted_quantile(y, weights, 0.5))
    off_centre = weights * (deviations > 1e-14 * np.abs(y))
    if not off_centre.any():
        return 0.0
    normal = NormalDist()
    density = normal.pdf(normal.inv_cdf(min(max(tau, 0.05), 0.95))) / normal.pdf(0)
    return weighted_quantile(deviations, off_centre, 0.5) / density


@dataclass(frozen=True)
class _Problem:
    """What the folds and the final fit have in common."""

    learners: Sequence[Learner]
    layout: Layout
    y: Floats
    tau: float
    start_quantile: float
    unit: float
    step: float
    keep: Ints


class _Run:
    """Boosting under one set of weights, which can be resumed.

    `chosen` and `risk` begin with the `head_start` steps of the kept terms.
    """

    def __init__(self, problem: _Problem, weights: Floats, risk_weights: Floats) -> None:
        self.problem = problem
        self.weights = weights / weights.sum()
        self.risk_weights = risk_weights / risk_weights.sum() * problem.unit
        self.smoothers = make_smoothers(problem.learners, problem.layout, self.weights)
        self.offset = weighted_quantile(problem.y, weights, problem.start_quantile)
        residuals = (problem.y - self.offset) / problem.unit
        n_slots = len(self.smoothers.gains)
        self.state = State(residuals, np.zeros(len(weights)), np.zeros(n_slots), np.zeros(n_slots))
        self.chosen = np.empty(0, np.intp)
        self.risk = np.array([self.risk_weights @ check_loss(residuals, problem.tau)])
        self.head_start = KEPT_ROUNDS * len(problem.keep)
        self._take_steps(np.tile(problem.keep, KEPT_ROUNDS), lambda steps: None)

    def extend(self, iterations: int, advance: Advance) -> None:
        self._take_steps(np.full(iterations, NO_LEARNER, np.intp), advance)

    def _take_steps(self, chosen: Ints, advance: Advance) -> None:
        problem, smoothers = self.problem, self.smoothers
        risk = np.empty(len(chosen))
        work = problem.layout.entries.size + 3 * smoothers.bands.size + smoothers.inverses.size
        at_once = 1 + _WORK_PER_CALL // (work + 8 * len(self.weights) + 1000)
        fixed = problem.layout, smoothers, self.state, self.weights, self.risk_weights
        for start in range(0, len(chosen), at_once):
            part = slice(start, start + at_once)
            iterate(*fixed, problem.tau, problem.step, chosen[part], risk[part])
            advance(len(risk[part]))
        self.chosen = np.concatenate([self.chosen, chosen])
        self.risk = np.concatenate([self.risk, risk])


def _tune(
    problem: _Problem, weights: Floats, folds: Ints, limit: int, max_search: int, advance: Advance
) -> Tuning:
    numbers = np.unique(folds[weights > 0])
    if len(numbers) < 2:
        raise AqrError("Cross-validation needs weighted rows in at least 2 folds. Give mstop.")
    runs = [_Run(problem, weights * (folds != k), weights * (folds == k)) for k in numbers]
    searched, goal = 0, FIRST_SEARCH
    while True:
        if searched == goal:
            goal *= 2
        more = min(goal, limit) - searched
        searched += more
        for run in runs:
            run.extend(more, advance)
        risk = np.array([run.risk[run.head_start :] for run in runs])
        mean = risk.mean(axis=0)
        best = int(np.argmax(mean <= mean.min() * (1 + 1e-12)))  # the first, despite rounding
        near_the_end = best > _NEAR_THE_END * searched
        late_risk = mean[int(_NEAR_THE_END * len(mean))]
        if searched == limit and mean[best] < (1 - _STEEP_FALL) * late_risk:
            limit = min(limit * 3 // 2, max_search)
        if not near_the_end or searched == limit:
            return Tuning(risk, best, near_the_end)


def _collect(run: _Run, total_weight: float, tuning: Tuning | None) -> Boosted:
    problem, layout = run.problem, run.problem.layout
    stepped = run.chosen != NO_LEARNER
    selected = list(dict.fromkeys(run.chosen[stepped].tolist()))
    falls = np.bincount(run.chosen[stepped], -np.diff(run.risk)[stepped]).clip(min=0)
    falls = falls / (falls.sum() or 1.0)
    lambdas = dict(zip(layout.splines.tolist(), run.smoothers.lambdas * total_weight, strict=True))
    coefficients = run.state.coefficients * problem.unit
    return Boosted(
        offset=run.offset,
        learners={term: problem.learners[term] for term in selected},
        coefficients={
            term: coefficients[
                layout.first_slot[term] + layout.stride[term] * np.arange(layout.size[term])
            ]
            for term in selected
        },
        shares={term: float(falls[term]) for term in selected},
        lambdas={term: float(lambdas[term]) for term in selected if term in lambdas},
        chosen=run.chosen[run.head_start :],
        risk=run.risk[run.head_start :],
        fitted=problem.y - run.state.residuals * problem.unit,
        tuning=tuning,
    )
