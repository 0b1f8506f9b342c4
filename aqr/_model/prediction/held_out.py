"""Predictions for rows that a model was not fitted on."""

from aqr._formula import Problem
from aqr._model.base import FittedModel
from aqr._support.arrays import Floats, Ints


def predict_rows(model: FittedModel, problem: Problem, rows: Ints) -> Floats:
    """Return the model's quantile for these rows of a problem that has all of its terms."""
    kept = problem.kept_names
    candidates = [problem.position(name) for name in model._terms_used if name not in kept]
    return model._predict_quickly(problem.rows_frame(rows, candidates))
