"""Slow, plain answers to compare the package with."""

import json
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.optimize import linprog


def highs_loss(columns, y, tau, weights=None):
    """The least summed check loss of y on an intercept and the columns, by HiGHS."""
    n = len(y)
    weights = np.ones(n) if weights is None else weights
    design = np.column_stack([np.ones(n), columns])
    identity = sparse.identity(n)
    solution = linprog(
        np.concatenate([np.zeros(design.shape[1]), tau * weights, (1 - tau) * weights]),
        A_eq=sparse.hstack([design, identity, -identity]),
        b_eq=y,
        bounds=[(None, None)] * design.shape[1] + [(0, None)] * (2 * n),
        method="highs",
    )
    assert solution.success, solution.message
    return solution.fun


def naive_scores(x, psi, weights=None):
    """The paper's score of each column of x, by its double sum."""
    n = len(psi)
    return np.array([np.average(((v[:, None] > v) @ psi / n) ** 2, weights=weights) for v in x.T])


def summed_loss(residuals, tau, weights=1.0):
    residuals = np.asarray(residuals)
    return float(np.sum(weights * np.maximum(tau * residuals, (tau - 1) * residuals)))


def reference(name):
    """Stored output of R."""
    return json.loads((Path(__file__).parent / "reference" / name).read_text())
