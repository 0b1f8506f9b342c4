"""QaSIS: fit each candidate alone, and measure how far it moves the fitted quantile.

The score of a candidate is the weighted mean of (f_i - g_i)^2, where g is the base fit (the sample
quantile, if no term is kept) and f is the exact fit with the candidate's columns added.
"""

from collections.abc import Callable

import numpy as np

from aqr._engine.candidates import Candidates, MatrixCandidates
from aqr._engine.loss import robust_scale
from aqr._engine.simplex.pivoting import (
    FREE,
    OPTIMAL,
    certify,
    combine,
    interpolate,
    orthogonalise,
    pivot,
    project,
    set_signs,
    workspace,
)
from aqr._engine.simplex.solver import ZERO_RESIDUAL, QuantileSimplex
from aqr._engine.splines import Spline, learn_spline, spline_basis
from aqr._support.arrays import Array, Bools, Floats
from aqr._support.jit import kernel
from aqr._support.threads import Team, available_threads

_CELLS_PER_BATCH = 60_000  # the bases stay in the second-level cache
# A fit of N parameters costs about n N^2. Past this it is made in steps that Ctrl-C can end.
_MOST_WORK = 5_000_000
_PIVOTS_PER_COLUMN = 50
_JITTER = 1e-9  # as in `QuantileSimplex`, it chooses the basis only


def marginal_scores(
    base: QuantileSimplex,
    candidates: Candidates,
    is_plain: Bools,
    spline_df: int,
    weights: Floats | None = None,
    advance: Callable[[int], None] = lambda done: None,
) -> Floats:
    """Return each candidate's score.

    `is_plain` marks the candidates whose basis is the default spline of their variable. Those are
    fitted in compiled batches. The rest, and any whose optimum a batch could not verify, are fitted
    one at a time.
    """
    n, ranked = candidates.n_rows, candidates.ranked
    weights = np.ones(n) if weights is None else weights / weights.mean()
    residuals = base.residuals
    scale = robust_scale(residuals)
    scaled, design = residuals / scale, base.orthonormal_design.T.copy()
    jittered = scaled + _JITTER * np.random.default_rng(0).uniform(-1, 1, n)
    scores = np.full(candidates.count, np.nan)
    width = max(1, _CELLS_PER_BATCH // (n * spline_df))

    def fit_batch(start: int) -> None:
        batch = ranked[start : start + width]
        variables = candidates.read(start, start + len(batch))
        found = np.empty(len(batch))
        bases = _default_bases(variables, spline_df)
        _fit_each(design, bases, scaled, jittered, weights, base.tau, found)
        scores[batch] = np.where(is_plain[batch], found * scale**2, np.nan)
        advance(int(np.count_nonzero(scores[batch] >= 0)))

    if n * (base.n_params + spline_df) ** 2 <= _MOST_WORK:
        Team(available_threads()).run(fit_batch, range(0, len(ranked), width))
    for candidate in np.flatnonzero(np.isnan(scores)).tolist():
        fit = base.copy()
        fit.add(candidates.basis(candidate))
        scores[candidate] = np.mean(weights * np.square(fit.residuals - residuals))
        advance(1)
    return np.where(scores > (ZERO_RESIDUAL * scale) ** 2, scores, 0.0)


def scores_of_variables(
    base: QuantileSimplex, spline_df: int, weights: Floats | None, variables: Array
) -> Floats:
    """Return the scores of (m, n) variables, each with its default spline."""
    candidates = MatrixCandidates(variables.T, spline_df)
    return marginal_scores(base, candidates, np.ones(len(variables), np.bool_), spline_df, weights)


def _default_bases(variables: Array, size: int) -> Floats:
    """Return (m, size, n) columns that span, with a constant, each variable's default spline."""
    x = np.require(variables, np.float64, ["C", "W"])
    bases = np.zeros((len(x), size, x.shape[1]))
    if size <= 3:  # without inner knots, a spline is a polynomial
        _fill_powers(x, bases)
        return bases
    ordered = np.sort(x, axis=1)
    knots = np.quantile(ordered, np.linspace(0, 1, size - 1), axis=1).T.tolist()
    # Distinct values, with several between each pair of knots, give a basis of full rank.
    is_regular = (ordered[:, 1:] > ordered[:, :-1]).all(axis=1) & (x.shape[1] > 4 * size)
    for j, (lower, *inner, upper) in enumerate(knots):
        spline = (
            Spline(3, tuple(inner), lower, upper) if is_regular[j] else learn_spline(x[j], size)
        )
        bases[j, : spline.size] = spline_basis(x[j], spline).T
    return bases


@kernel
def _fill_powers(variables: Floats, bases: Floats) -> None:
    n = variables.shape[1]
    for j in range(len(variables)):
        x, first = variables[j], bases[j, 0]
        centre, spread = 0.0, 0.0
        for i in range(n):
            centre += x[i]
            spread += abs(x[i] - x[0])
        centre, shrink = centre / n, n / max(spread, 1e-300)
        for i in range(n):
            first[i] = (x[i] - centre) * shrink if spread > 0.0 else 0.0
        for k in range(1, bases.shape[1]):
            previous, power = bases[j, k - 1], bases[j, k]
            for i in range(n):
                power[i] = previous[i] * first[i]


@kernel
def _fit_each(
    design: Floats,
    bases: Floats,
    start: Floats,
    jittered: Floats,
    weights: Floats,
    tau: float,
    scores: Floats,
) -> None:
    """Score each of `bases`, or leave NaN. `start` holds the residuals from `design` (N, n)."""
    n_base, n = design.shape
    most = n_base + bases.shape[1]
    side = most + -most % 4
    columns, edges = np.empty((most, n)), np.empty((side, side))
    basis, gradient, work = np.empty(most, np.intp), np.empty(most), np.empty(most)
    residuals, psi = np.empty(n), np.empty(n)
    for k in range(n_base):
        _copy(design[k], columns[k])

    for j in range(len(bases)):
        size = n_base
        for k in range(bases.shape[1]):
            _copy(bases[j, k], columns[size])
            size += orthogonalise(columns, size, gradient, work, 1e-8)
        for k in range(size):
            basis[k] = FREE
        for k in range(side):
            for other in range(side):
                edges[k, other] = (k == other) & (k < size)
        _copy(jittered, residuals)
        set_signs(residuals, weights, tau, basis, size, psi)
        project(columns, size, psi, gradient)
        budget, spare = _PIVOTS_PER_COLUMN * size, workspace(n, size)
        status, _ = pivot(
            columns, size, basis, edges, residuals, weights, tau, psi, gradient, budget, *spare
        )
        scores[j] = np.nan
        if status != OPTIMAL:
            continue
        _copy(start, residuals)
        drift = interpolate(columns, size, basis, edges, residuals, work)
        _, breach, wrong, _ = certify(
            columns, size, basis, edges, residuals, weights, tau, ZERO_RESIDUAL, psi, gradient
        )
        if drift <= ZERO_RESIDUAL and breach <= 1e-7 and wrong == 0:
            for i in range(n):
                residuals[i] = 0.0
            combine(columns, size, work, residuals)  # the move itself: a huge y would round it
            total = 0.0
            for i in range(n):
                total += weights[i] * residuals[i] ** 2
            scores[j] = total / n


@kernel
def _copy(source: Floats, target: Floats) -> None:
    """A loop compiles many times faster than an assignment to a slice."""
    for i in range(len(source)):
        target[i] = source[i]
