"""One Gibbs sweep over a model's terms and the size of its background.

The rows are rotated so that, given the terms' columns Z,

    y ~ N(Z b, s^2 / w),    w = 1 / (1 + ratio * eigenvalue),    b ~ N(0, s^2 diag(v)).

With b and s^2 integrated out, a model's evidence is

    prod(w)^(1/2) det(I + diag(v) Z'WZ)^(-1/2) Q^(-dof/2),

where Q is the ridge regression's penalised sum of squares. A model has a fixed number of slots.
Redrawing one from its exact conditional is a forward step with a softmax in place of the maximum,
so near-copies swap freely.

Column a of candidate j, of p, is column a p + j. A line uses only its first column.
"""

from typing import NamedTuple

import numpy as np

from aqr._support.arrays import Floats, Ints
from aqr._support.jit import exact_kernel, inlined

WIDTH = 3  # columns of each candidate
EMPTY = -1


class Target(NamedTuple):
    """The posterior to draw from."""

    columns: Floats  # (rows, 3 p)
    y: Floats
    eigenvalues: Floats
    dof: int
    ratios: Floats
    ratio_log_prior: Floats
    variances: Floats  # (forms, 3): the v of a term in each form; 0 for an unused column
    form_prior: Floats  # (forms, p): the prior chance that a term is this candidate in this form
    slot_odds: Floats  # that a slot is filled, given how many others are
    trust: Floats  # (p,): the share of each candidate's gain that is believed


class State(NamedTuple):
    """A chain's model, and the products that hold until its ratio changes."""

    terms: Ints  # each slot's candidate, or EMPTY
    forms: Ints
    ratio: Ints  # its position in `ratios`, then that for which the products below were made
    cross: Floats  # (3 slots, 3 p): each slot's columns times W times all the columns
    own: Floats  # (9, p): each candidate's lower triangle of B'WB, then its B'Wy
    chances: Floats  # (p,): the sum over sweeps of each candidate's conditional chance


@exact_kernel
def sweep(target: Target, state: State, uniforms: Floats, redraw_ratio: bool) -> None:
    """Redraw every slot, and then perhaps the ratio. `uniforms` has one more than the slots."""
    n_slots, p = len(state.terms), len(target.trust)
    w = np.empty(len(target.y))
    squares = 0.0
    for i in range(len(w)):
        w[i] = 1 / (1 + target.ratios[state.ratio[0]] * target.eigenvalues[i])
        squares += w[i] * target.y[i] ** 2
    if state.ratio[1] != state.ratio[0]:
        state.ratio[1] = state.ratio[0]
        _own_products(target, w, state.own)
        _cross_products(target, state, w, int(np.intp(0)), n_slots)  # a plain 0 compiles twice

    odds = np.empty((len(target.variances), p))
    by_candidate = np.empty(p)
    empty, total, is_current = 0.0, 0.0, False
    for slot in range(n_slots):
        before = state.terms[slot]
        state.terms[slot] = EMPTY
        if before != EMPTY or not is_current:  # all empty slots face the same choice
            empty = _conditional(target, state, squares, odds, by_candidate)
            total = empty
            for j in range(p):
                total += by_candidate[j]
        for j in range(p):
            state.chances[j] += by_candidate[j] * (1 / total)
        left = uniforms[slot] * total - empty
        is_current = left < 0
        if left >= 0:
            chosen, left = _pick(by_candidate, left)
            state.terms[slot] = chosen
            state.forms[slot] = _pick(odds[:, chosen].copy(), left)[0]
            if chosen != before:
                _cross_products(target, state, w, slot, slot + 1)
    if redraw_ratio and len(target.ratios) > 1:
        _redraw_ratio(target, state, uniforms[n_slots])


@inlined
def _pick(weights: Floats, amount: float) -> tuple[int, float]:
    """Return where the running sum passes `amount`, and by how much it passes the one before."""
    last = 0
    for k in range(len(weights)):
        if weights[k] > 0:
            last = k
            if amount < weights[k]:
                break
            amount -= weights[k]
    return last, amount


@inlined
def _own_products(target: Target, w: Floats, own: Floats) -> None:
    p = own.shape[1]
    for k in range(len(own)):
        for j in range(p):
            own[k, j] = 0.0
    for i in range(len(w)):
        row, k = target.columns[i], 0
        for a in range(WIDTH):
            first, weight, response = row[a * p : (a + 1) * p], w[i], w[i] * target.y[i]
            for b in range(a + 1):
                second, sums = row[b * p : (b + 1) * p], own[k]
                for j in range(p):
                    sums[j] += weight * first[j] * second[j]
                k += 1
            sums = own[6 + a]
            for j in range(p):
                sums[j] += response * first[j]


@inlined
def _cross_products(target: Target, state: State, w: Floats, start: int, stop: int) -> None:
    p, count = len(target.trust), 0
    weighted = np.empty((WIDTH * (stop - start), len(w)))
    places = np.empty(len(weighted), np.intp)
    for slot in range(start, stop):
        if state.terms[slot] != EMPTY:
            for a in range(WIDTH):
                for i in range(len(w)):
                    weighted[count, i] = w[i] * target.columns[i, a * p + state.terms[slot]]
                places[count] = WIDTH * slot + a
                count += 1
    if count:
        products = np.dot(weighted[:count], target.columns)
        for k in range(count):
            _copy(products[k], state.cross[places[k]])


@inlined
def _copy(source: Floats, destination: Floats) -> None:
    for k in range(len(source)):
        destination[k] = source[k]


@inlined
def _model_columns(target: Target, state: State) -> tuple[Ints, Ints, Floats]:
    """Return the model's rows of `cross`, its columns, and their prior variances."""
    most, count = WIDTH * len(state.terms), 0
    rows, columns, variances = np.empty(most, np.intp), np.empty(most, np.intp), np.empty(most)
    for slot in range(len(state.terms)):
        for a in range(WIDTH):
            if state.terms[slot] != EMPTY and target.variances[state.forms[slot], a] > 0:
                rows[count] = WIDTH * slot + a
                columns[count] = a * len(target.trust) + state.terms[slot]
                variances[count] = target.variances[state.forms[slot], a]
                count += 1
    return rows[:count], columns[:count], variances[:count]


@inlined
def _invert_root(matrix: Floats) -> None:
    """Replace a positive definite matrix by the inverse of its lower Cholesky factor."""
    size = len(matrix)
    for a in range(size):
        for b in range(a + 1):
            left = matrix[a, b]
            for c in range(b):
                left -= matrix[a, c] * matrix[b, c]
            matrix[a, b] = left / matrix[b, b] if b < a else np.sqrt(max(left, 1e-12))
    for a in range(size):
        matrix[a, a] = 1 / matrix[a, a]
        for b in range(a):
            total = 0.0
            for c in range(b, a):
                total += matrix[a, c] * matrix[c, b]
            matrix[a, b], matrix[b, a] = -total * matrix[a, a], 0.0


@inlined
def _given_model(target: Target, state: State, squares: float) -> tuple[Floats, float]:
    """Return `own` and Q with the model's terms regressed out."""
    rows, columns, variances = _model_columns(target, state)
    size, p = len(rows), len(target.trust)
    own = state.own.copy()
    if not size:
        return own, squares
    root, cross = np.empty((size, size)), np.empty((size, WIDTH * p))
    for a in range(size):
        _copy(state.cross[rows[a]], cross[a])
        for b in range(size):
            root[a, b] = cross[a, columns[b]]
        root[a, a] += 1 / variances[a]
    _invert_root(root)
    loadings = np.dot(root, cross)
    for c in range(size):
        fitted = 0.0
        for b in range(c + 1):
            fitted += root[c, b] * state.own[6 + columns[b] // p, columns[b] % p]
        squares -= fitted**2
        row, k = loadings[c], 0
        for a in range(WIDTH):
            first = row[a * p : (a + 1) * p]
            for b in range(a + 1):
                second, sums = row[b * p : (b + 1) * p], own[k]
                for j in range(p):
                    sums[j] -= first[j] * second[j]
                k += 1
            sums = own[6 + a]
            for j in range(p):
                sums[j] -= fitted * first[j]
    return own, squares


@inlined
def _conditional(
    target: Target, state: State, squares: float, odds: Floats, by_candidate: Floats
) -> float:
    """Fill in the weight of each form and candidate for a free slot. Return that of none."""
    own, left = _given_model(target, state, squares)
    n_forms, p = odds.shape
    share = 1 / max(left, 1e-13 * squares)
    shrinkage = np.empty((n_forms, p))  # of Q, by each candidate in each form
    for form in range(n_forms):
        _try_form(own, target.variances[form], share, target.trust, odds[form], shrinkage[form])
    n_terms = 0
    for term in state.terms:
        if term != EMPTY:
            n_terms += 1
            for form in range(n_forms):
                odds[form, term], shrinkage[form, term] = 0.0, 1.0
    for j in range(p):
        by_candidate[j] = 1.0
    for form in range(n_forms):
        for j in range(p):
            by_candidate[j] = min(by_candidate[j], shrinkage[form, j])
    least = 1.0
    for j in range(p):
        least = min(least, by_candidate[j])
        by_candidate[j] = 0.0

    # Squaring gives (least / shrinkage)^(dof / 2) several times faster than exp and log would.
    floor, slot_odds = np.exp(-250 / target.dof), target.slot_odds[n_terms]
    for form in range(n_forms):
        weights, power, prior = odds[form], shrinkage[form], target.form_prior[form]
        for j in range(p):
            power[j] = max(np.sqrt(least / power[j]), floor)
            weights[j] *= slot_odds * prior[j]
        bits = target.dof
        while bits:
            if bits & 1:
                for j in range(p):
                    weights[j] *= power[j]
            bits >>= 1
            for j in range(p):
                power[j] *= power[j]
        for j in range(p):
            by_candidate[j] += weights[j]
    return max(np.exp(target.dof / 2 * np.log(least)), 1e-300)


@inlined
def _try_form(
    own: Floats, variances: Floats, share: float, trust: Floats, occam: Floats, shrinkage: Floats
) -> None:
    """Fill in each candidate's factor from the determinant, and the share of Q that it leaves."""
    d0 = 1 / variances[0]
    if variances[1] == 0:
        for j in range(len(trust)):
            inverse = 1 / (max(own[0, j], 0.0) + d0)
            occam[j] = np.sqrt(d0 * inverse)
            shrinkage[j] = max(1 - trust[j] * share * own[6, j] ** 2 * inverse, 1e-13)
        return
    d1, d2 = 1 / variances[1], 1 / variances[2]
    for j in range(len(trust)):  # the 3 x 3 LDL' factorisation, written out
        inverse0 = 1 / (max(own[0, j], 0.0) + d0)
        l10, l20 = own[1, j] * inverse0, own[3, j] * inverse0
        inverse1 = 1 / (max(own[2, j] - l10 * own[1, j], 0.0) + d1)
        g21 = own[4, j] - l10 * own[3, j]
        l21 = g21 * inverse1
        inverse2 = 1 / (max(own[5, j] - l20 * own[3, j] - l21 * g21, 0.0) + d2)
        h0 = own[6, j]
        h1 = own[7, j] - l10 * h0
        h2 = own[8, j] - l20 * h0 - l21 * h1
        gain = h0 * h0 * inverse0 + h1 * h1 * inverse1 + h2 * h2 * inverse2
        occam[j] = np.sqrt(d0 * d1 * d2 * inverse0 * inverse1 * inverse2)
        shrinkage[j] = max(1 - trust[j] * share * gain, 1e-13)


@inlined
def _redraw_ratio(target: Target, state: State, uniform: float) -> None:
    _, columns, variances = _model_columns(target, state)
    size, n_rows = len(columns), len(target.y)
    model, weighted = np.empty((n_rows, size + 1)), np.empty((size + 1, n_rows))
    for i in range(n_rows):
        for a in range(size):
            model[i, a] = target.columns[i, columns[a]]
        model[i, size] = target.y[i]
    evidence, highest = np.empty(len(target.ratios)), -np.inf
    for k in range(len(evidence)):
        total = target.ratio_log_prior[k]
        for i in range(n_rows):
            w = 1 / (1 + target.ratios[k] * target.eigenvalues[i])
            total += np.log(w) / 2
            for a in range(size + 1):
                weighted[a, i] = w * model[i, a]
        root = np.dot(weighted, model)
        for a in range(size):
            root[a, a] += 1 / variances[a]
        _invert_root(root)  # its last entry is Q^(-1/2)
        for a in range(size):
            total += np.log(root[a, a])
        evidence[k] = total + target.dof * np.log(root[size, size])
        highest = max(highest, evidence[k])
    total = 0.0
    for k in range(len(evidence)):
        evidence[k] = np.exp(evidence[k] - highest)
        total += evidence[k]
    state.ratio[0] = _pick(evidence, uniform * total)[0]
