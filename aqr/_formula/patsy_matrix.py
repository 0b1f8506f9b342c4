"""patsy builds a model's matrix from its learnt terms."""

from typing import Any

import numpy as np

from aqr._formula.codings import Curve, Levels
from aqr._formula.smooths import CubicSpline
from aqr._formula.terms import LearntTerm
from aqr._support.arrays import Floats

_TERMS_AT_ONCE = 50  # patsy's time grows faster than the number of terms
_MOST_ROWS = 20_000  # past this, patsy's bs() would take longer than the fit


def patsy_matrix(terms: list[LearntTerm], n_rows: int) -> Floats:
    """Return the intercept and then each term's columns, in order.

    patsy sees numbered variables, so no column's name can shadow ``bs`` or be run as code. A
    long table gets the same columns from the terms themselves, as new rows always do.
    """
    if n_rows > _MOST_ROWS:
        return np.vstack([np.ones(n_rows), *(term.columns(term.values).T for term in terms)]).T
    import patsy

    pieces = [np.ones((n_rows, 1))]
    functions = patsy.EvalEnvironment([{}])
    for start in range(0, len(terms), _TERMS_AT_ONCE):
        data: dict[str, Any] = {}
        described = [
            patsy.Term([patsy.EvalFactor(_code(term, f"v{k}", data))])
            for k, term in enumerate(terms[start : start + _TERMS_AT_ONCE])
        ]
        description = patsy.ModelDesc([], [patsy.INTERCEPT, *described])
        matrix = patsy.dmatrix(description, data, eval_env=functions, NA_action="raise")
        pieces += [np.asarray(matrix)[:, matrix.design_info.term_slices[t]] for t in described]
    return np.hstack(pieces)


def _code(term: LearntTerm, name: str, data: dict[str, Any]) -> str:
    """Return the term's code, and put what that refers to in `data`."""
    coding = term.parts[0].coding
    if term.kind == "block":
        data[name] = term.columns(term.values)
        return name
    data[name] = term.variable(term.values)
    if isinstance(coding, Curve):
        degree, knots, lower, upper = coding.spline
        bounds = f"lower_bound={lower!r}, upper_bound={upper!r}"
        return f"bs({name}, knots={list(knots)}, degree={degree}, {bounds})"
    if isinstance(coding, CubicSpline):
        return coding.code(name)
    if isinstance(coding, Levels):
        data[f"{name}_contrasts"] = coding.contrasts
        return f"C({name}, {name}_contrasts, levels=range({len(coding.levels)}))"
    return name
