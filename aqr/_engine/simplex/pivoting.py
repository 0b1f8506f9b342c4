"""The kernels of the simplex method for quantile regression.

The problem is to minimise sum_i w_i rho_tau(y_i - z_i'b) over b, where the z_i are the rows of a
design Z with N orthonormal columns. The kernels share this state:

``columns``  (N, n)  Z transposed.
``basis``    (N,)    The rows that the fit passes through. FREE marks a place not yet filled.
``edges``    (N, N)  Row k moves b so that the fit rises by 1 at basis row k, and stays at the rest.
``psi``      (n,)    w_i tau above the fit, w_i (tau - 1) below it, and 0 in the basis.
``gradient`` (N,)    Z'psi.

Basis row k has the dual value -edges[k]'gradient, and the fit is optimal when each lies in
[w (tau - 1), w tau]. A pivot releases a row whose value does not, and follows its edge for as
long as the loss falls (Barrodale and Roberts 1973). Z is orthonormal, so an edge's length in fitted
values is its own norm, and the steepest edge comes at no extra cost.

Arrays may be larger than N needs; `size` says how much is in use. The sides of `edges` are a
multiple of 4, and its unused part is zero.
"""

from functools import partial
from typing import Any

import numpy as np

from aqr._engine.simplex import without_compiler
from aqr._engine.simplex.without_compiler import FREE
from aqr._support.arrays import Floats, Ints
from aqr._support.jit import inlined, portable_kernel
from aqr._support.lanes import Lanes, lanes, load, repeated, store, total

OPTIMAL, UNFINISHED, UNBOUNDED = 0, 1, 2

DUAL_TOLERANCE = 1e-10
_SMALLEST_PIVOT = 1e-11


@partial(portable_kernel, stand_in=without_compiler.dot)
def _dot(a: Floats, b: Floats, size: int) -> float:
    whole, sums = size - size % 4, repeated(0.0)
    for i in range(0, whole, 4):
        sums = sums + load(a, i) * load(b, i)
    result = total(sums)
    for i in range(whole, size):
        result += a[i] * b[i]
    return result


@partial(portable_kernel, stand_in=without_compiler.combine)
def combine(columns: Floats, size: int, coefficients: Floats, out: Floats) -> None:
    """Add Z times `coefficients` to `out`."""
    whole, last = len(out) - len(out) % 4, size - 1
    for k in range(0, size, 4):  # past the last column, it is repeated with the coefficient 0
        z0, z1 = columns[k], columns[k + 1 if k + 1 < size else last]
        z2, z3 = columns[k + 2 if k + 2 < size else last], columns[k + 3 if k + 3 < size else last]
        c0, c1 = coefficients[k], coefficients[k + 1] if k + 1 < size else 0.0
        c2 = coefficients[k + 2] if k + 2 < size else 0.0
        c3 = coefficients[k + 3] if k + 3 < size else 0.0
        for i in range(0, whole, 4):
            first = repeated(c0) * load(z0, i) + repeated(c1) * load(z1, i)
            second = repeated(c2) * load(z2, i) + repeated(c3) * load(z3, i)
            store(out, i, load(out, i) + (first + second))
        for i in range(whole, len(out)):
            out[i] += (c0 * z0[i] + c1 * z1[i]) + (c2 * z2[i] + c3 * z3[i])


@partial(portable_kernel, stand_in=without_compiler.project)
def project(columns: Floats, size: int, vector: Floats, out: Floats) -> None:
    """Set `out` to Z' times `vector`."""
    whole, last = len(vector) - len(vector) % 4, size - 1
    for k in range(0, size, 4):
        k1, k2, k3 = min(k + 1, last), min(k + 2, last), min(k + 3, last)
        z0, z1, z2, z3 = columns[k], columns[k1], columns[k2], columns[k3]
        s0 = s1 = s2 = s3 = repeated(0.0)
        for i in range(0, whole, 4):
            v = load(vector, i)
            s0, s1 = s0 + load(z0, i) * v, s1 + load(z1, i) * v
            s2, s3 = s2 + load(z2, i) * v, s3 + load(z3, i) * v
        t0, t1, t2, t3 = total(s0), total(s1), total(s2), total(s3)
        for i in range(whole, len(vector)):
            x = vector[i]
            t0, t1, t2, t3 = t0 + z0[i] * x, t1 + z1[i] * x, t2 + z2[i] * x, t3 + z3[i] * x
        out[k], out[k1], out[k2], out[k3] = t0, t1, t2, t3


@partial(portable_kernel, stand_in=without_compiler.orthogonalise)
def orthogonalise(
    columns: Floats, size: int, loadings: Floats, work: Floats, tolerance: float
) -> bool:
    """Make ``columns[size]`` orthonormal to those before it, or say that it depends on them.

    `loadings` gets the original column's coordinates. The first column is the constant.
    """
    column = columns[size]
    n = len(column)
    # Centring comes first, so that a large offset does not count as dependence.
    first = column[0]
    for i in range(n):
        column[i] -= first
    for k in range(size):
        loadings[k] = 0.0
    loadings[0] = first * np.sqrt(n)
    original = np.sqrt(_dot(column, column, n))
    for _ in range(2):  # one Gram-Schmidt sweep leaves rounding errors that a second removes
        project(columns, size, column, work)
        for k in range(size):
            loadings[k] += work[k]
            work[k] = -work[k]
        combine(columns, size, work, column)
    norm = np.sqrt(_dot(column, column, n))
    if not norm > tolerance * original:
        return False
    loadings[size] = norm
    for i in range(n):
        column[i] /= norm
    return True


@partial(portable_kernel, stand_in=without_compiler.add_edge)
def add_edge(columns: Floats, size: int, basis: Ints, edges: Floats) -> None:
    """Give the new column ``columns[size]`` an edge that leaves the basis rows on the fit."""
    edge = edges[size]
    for j in range(size):
        edge[j] = 0.0
        edges[j, size] = 0.0
    for k in range(size):
        if basis[k] != FREE:
            rise, other = columns[size, basis[k]], edges[k]
            for j in range(size):
                edge[j] -= rise * other[j]
    edge[size] = 1.0
    basis[size] = FREE


@partial(portable_kernel, stand_in=without_compiler.interpolate)
def interpolate(
    columns: Floats, size: int, basis: Ints, edges: Floats, residuals: Floats, change: Floats
) -> float:
    """Move the fit through the basis rows. Return what is left there, which shows any drift.

    `residuals` is updated, and `change` gets what was subtracted from the coefficients.
    """
    for j in range(size):
        change[j] = 0.0
    for k in range(size):
        if basis[k] != FREE:
            gap, edge = residuals[basis[k]], edges[k]
            for j in range(size):
                change[j] -= gap * edge[j]
    combine(columns, size, change, residuals)
    left = 0.0
    for k in range(size):
        if basis[k] != FREE:
            left = max(left, abs(residuals[basis[k]]))
    return left


@partial(portable_kernel, stand_in=without_compiler.set_signs)
def set_signs(
    residuals: Floats, weights: Floats, tau: float, basis: Ints, size: int, psi: Floats
) -> None:
    for i in range(len(psi)):
        psi[i] = weights[i] * (tau - (residuals[i] < 0.0))
    for k in range(size):
        if basis[k] != FREE:
            psi[basis[k]] = 0.0


@partial(portable_kernel, stand_in=without_compiler.certify)
def certify(
    columns: Floats,
    size: int,
    basis: Ints,
    edges: Floats,
    residuals: Floats,
    weights: Floats,
    tau: float,
    zero: float,
    psi: Floats,
    gradient: Floats,
) -> tuple[float, float, int, int]:
    """Complete `psi` to the dual solution from scratch, and measure how far it is from optimal.

    Returns the loss, the worst breach of the dual constraints, the number of rows on the wrong
    side of the fit, and the number on it.
    """
    for _ in range(2):  # the second round measures and removes the error of the first
        project(columns, size, psi, gradient)
        for k in range(size):
            psi[basis[k]] -= _dot(edges[k], gradient, size)
    breach = 0.0
    for k in range(size):
        value = psi[basis[k]] / weights[basis[k]]
        breach = max(breach, value - tau, tau - 1.0 - value)
    breach = max(breach, np.sqrt(_dot(gradient, gradient, size)))
    loss, wrong, on_fit = 0.0, 0, 0
    for i in range(len(psi)):
        residual = residuals[i]
        loss += weights[i] * residual * (tau - (residual < 0.0))
        on_fit += abs(residual) <= zero
        wrong += (abs(residual) > zero) & (residual * psi[i] < 0.0)
    return loss, breach, wrong, on_fit


@portable_kernel
def line_search(
    residuals: Floats,
    rise: Floats,
    psi: Floats,
    weights: Floats,
    descent: float,
    reach: float,
    smallest: float,
    steps: Floats,
    rows: Ints,
) -> int:
    """Find where the loss stops falling when the fit moves along `rise`.

    The loss first falls at the rate `descent`, and each row that the fit crosses takes
    ``weights * abs(rise)`` off that rate. `reach` is a guess at the step. Returns a count c:
    ``rows[:c]`` are crossed, and ``rows[c]`` is met at the step ``steps[rows[c]]``. Returns -1 if
    the loss falls for ever.
    """
    n = len(residuals)
    n_ahead = 0
    for i in range(n):
        ahead = (psi[i] * rise[i] > 0.0) & (abs(rise[i]) > smallest)
        steps[i] = abs(residuals[i] / rise[i]) if ahead else np.inf
        n_ahead += ahead

    # Few rows are crossed as a rule, so bracket the step before selecting.
    growth = 3.0
    while True:
        stop, within = 0, 0.0
        for i in range(n):
            rows[np.uintp(stop)] = i
            stop += steps[i] <= reach
        for k in range(stop):
            within += weights[rows[k]] * abs(rise[rows[k]])
        if within * (1.0 - 1e-9) > descent:
            break
        if stop == n_ahead or not reach < 1e300:
            if within == 0.0 or not descent <= within * (1.0 + 1e-9):
                return -1
            descent = within * (1.0 - 1e-9)
            break
        reach = reach * growth if reach * growth < 1e300 else 1e300
        growth *= 1.5

    # Quickselect by weight: the answer stays within rows[start:stop].
    start = 0
    while stop - start > 1:
        middle = (start + stop) // 2
        chosen = rows[middle]
        rows[middle] = rows[stop - 1]
        split, before = start, 0.0
        for k in range(start, stop - 1):
            row = rows[k]
            nearer = (steps[row] < steps[chosen]) | ((steps[row] == steps[chosen]) & (row < chosen))
            rows[k] = rows[split]
            rows[split] = row
            split += nearer
            before += weights[row] * abs(rise[row]) if nearer else 0.0
        rows[stop - 1] = rows[split]
        rows[split] = chosen
        if split > start and before >= descent:
            stop = split
            continue
        descent -= before + weights[chosen] * abs(rise[chosen])
        if descent <= 0.0 or split == stop - 1:
            return split
        start = split + 1
    return start


@inlined
def _excess(dual: float, weight: float, tau: float) -> float:
    """Return how far a dual value lies outside its bounds."""
    return max(dual - weight * tau, weight * (tau - 1.0) - dual)


@partial(portable_kernel, stand_in=without_compiler.exchange)
def _exchange(edges: Floats, leaving: int, work: Floats) -> None:
    """Take from each edge the multiple of `direction` that keeps the entering row on the fit.

    The `leaving` edge, which is zero, becomes `direction`. Duals and squared lengths are renewed.
    """
    row, direction, gradient, duals, lengths = work[0], work[1], work[2], work[3], work[4]
    for k in range(0, len(row), 4):
        e0, e1, e2, e3 = edges[k], edges[k + 1], edges[k + 2], edges[k + 3]
        s0 = s1 = s2 = s3 = repeated(0.0)
        for j in range(0, len(row), 4):
            z = load(row, j)
            s0, s1 = s0 + load(e0, j) * z, s1 + load(e1, j) * z
            s2, s3 = s2 + load(e2, j) * z, s3 + load(e3, j) * z
        s0 = repeated(-1.0 if k == leaving else total(s0))
        s1 = repeated(-1.0 if k + 1 == leaving else total(s1))
        s2 = repeated(-1.0 if k + 2 == leaving else total(s2))
        s3 = repeated(-1.0 if k + 3 == leaving else total(s3))
        p0 = p1 = p2 = p3 = q0 = q1 = q2 = q3 = repeated(0.0)
        for j in range(0, len(row), 4):
            d, g = load(direction, j), load(gradient, j)
            p0, q0 = _shift(e0, j, s0 * d, g, p0, q0)
            p1, q1 = _shift(e1, j, s1 * d, g, p1, q1)
            p2, q2 = _shift(e2, j, s2 * d, g, p2, q2)
            p3, q3 = _shift(e3, j, s3 * d, g, p3, q3)
        store(duals, k, lanes(total(p0), total(p1), total(p2), total(p3)))
        store(lengths, k, lanes(total(q0), total(q1), total(q2), total(q3)))


@inlined
def _shift(
    edge: Floats, start: int, change: Lanes, gradient: Lanes, dual: Lanes, squares: Lanes
) -> tuple[Lanes, Lanes]:
    values = load(edge, start) - change
    store(edge, start, values)
    return dual - values * gradient, squares + values * values


@inlined
def workspace(n_rows: int, size: int) -> tuple[Floats, Floats, Ints]:
    return np.empty((7, size + -size % 4)), np.empty((2, n_rows)), np.empty(n_rows + 1, np.intp)


@portable_kernel
def pivot(
    columns: Floats,
    size: int,
    basis: Ints,
    edges: Floats,
    residuals: Floats,
    weights: Floats,
    tau: float,
    psi: Floats,
    gradient: Floats,
    budget: int,
    work: Floats,
    row_work: Floats,
    rows: Ints,
) -> tuple[int, int]:
    """Make at most `budget` pivots. Return the status and their number.

    `gradient` may include rows that are not in `columns`; their signs are then taken as fixed.
    The last three arguments come from `workspace`.
    """
    n, rise, steps = len(residuals), row_work[0], row_work[1]
    entering_row, direction, padded_gradient, duals = work[0], work[1], work[2], work[3]
    lengths, slopes, basis_weights = work[4], work[5], work[6]
    for k in range(len(direction)):
        entering_row[k] = direction[k] = padded_gradient[k] = 0.0
    for k in range(size):
        padded_gradient[k] = gradient[k]
        basis_weights[k] = 0.0 if basis[k] == FREE else weights[basis[k]]
    leaving: Any = np.intp(-1)  # numba would compile _exchange again for a plain -1
    distance = 1.0  # the last move in fitted values, as a guess at the next

    for count in range(budget + 1):
        _exchange(edges, leaving, work)  # at first, it only fills the duals and the lengths
        if count == budget:
            break
        for k in range(size):
            weight = basis_weights[k]
            excess = _excess(duals[k], weight, tau)
            slope = excess * excess / lengths[k] if excess > DUAL_TOLERANCE * weight else 0.0
            slopes[k] = slope if weight else 1e100 * (slope + 1e-50)  # free places come first
        leaving, steepest = np.intp(-1), 0.0
        for k in range(size):
            if slopes[k] > steepest:
                leaving, steepest = k, slopes[k]
        if leaving < 0:
            return OPTIMAL, count

        descent = _excess(duals[leaving], basis_weights[leaving], tau)
        sign = -1.0 if duals[leaving] > 0.0 else 1.0
        edge, length = edges[leaving], np.sqrt(lengths[leaving])
        for j in range(size):
            direction[j] = sign * edge[j]
        for i in range(n):
            rise[i] = 0.0
        combine(columns, size, direction, rise)
        reach, smallest = 1.5 * distance / length, _SMALLEST_PIVOT * length
        crossed = line_search(residuals, rise, psi, weights, descent, reach, smallest, steps, rows)
        if crossed < 0:
            return UNBOUNDED, count
        entering = rows[crossed]
        step = steps[entering]
        distance = max(max(step * length, 0.3 * distance), 1e-20)  # one `max` to compile
        for i in range(n):
            residuals[i] -= step * rise[i]
        residuals[entering] = 0.0

        # The rows crossed change side, the entering row leaves psi, and the leaving row joins it.
        rows[crossed + 1] = basis[leaving]
        for k in range(crossed + 1 + (basis[leaving] != FREE)):
            row = rows[k]
            value = 0.0 if k == crossed else weights[row] * (tau - (rise[row] > 0.0))
            shift = value - psi[row]
            psi[row] = value
            for j in range(size):
                gradient[j] += shift * columns[j, row]

        basis[leaving], basis_weights[leaving] = entering, weights[entering]
        for j in range(size):
            entering_row[j] = columns[j, entering]
            direction[j] /= rise[entering]
            edge[j], padded_gradient[j] = 0.0, gradient[j]
    return UNFINISHED, budget
