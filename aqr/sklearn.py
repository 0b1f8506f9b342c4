"""`aqfs` as a scikit-learn regressor and feature selector. It needs the ``sklearn`` extra."""

import hashlib
import numbers
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd

from aqr._engine.loss import check_loss
from aqr._errors import AqrError, DataError, import_extra
from aqr._methods.aqfs.function import aqfs
from aqr._support.arrays import Array, Bools, Floats
from aqr._support.checks import check_fraction, explains_options
from aqr._support.hints import ESTIMATOR_MEMBERS, Hinting
from aqr._table.names import as_list, quoted
from aqr._table.wide import WideTable

import_extra("sklearn", "sklearn", "aqr.sklearn")

from sklearn.base import BaseEstimator, RegressorMixin  # noqa: E402
from sklearn.feature_selection import SelectorMixin  # noqa: E402
from sklearn.utils import check_array, check_consistent_length, column_or_1d  # noqa: E402
from sklearn.utils.validation import check_is_fitted, validate_data  # noqa: E402

__all__ = ["AQFSRegressor"]


class AQFSRegressor(Hinting, SelectorMixin, RegressorMixin, BaseEstimator):
    """Additive quantile regression on the features that `aqr.aqfs` selects.

    `predict` gives the fitted quantile, and `transform` keeps the selected columns. Every feature
    is a number, and gets a spline unless it has only two values.

    Parameters
    ----------
    tau : float
        The quantile level, between 0 and 1.
    select : {"qbic3", "qbic2", "qbic1", "average", "adaptive", "cv", "gamboost", None}
    steps, spline_df : int, optional
        As in `aqr.aqfs`.
    keep : feature or list of features
        Those that are in every model, by name or by position.
    calibrate : bool
        Correct the predicted quantile on held-out rows, as in `aqr.aqfs`.
    random_state : int, numpy.random.RandomState or None
        Seeds the folds of "cv", "gamboost" and calibration.

    Attributes
    ----------
    result_ : AQFSResult
        What `aqr.aqfs` returned, with its summary and plots. An array's columns are called
        ``x0``, ``x1`` and so on.
    n_features_in_ : int
    feature_names_in_ : numpy.ndarray of str
        Only if `X` had names.

    Examples
    --------
    >>> import aqr
    >>> from aqr.sklearn import AQFSRegressor
    >>> data = aqr.simulate.example(1, p=100).data
    >>> model = AQFSRegressor(tau=0.5).fit(data.drop(columns="y"), data["y"])
    >>> model.get_feature_names_out().tolist()
    ['X6', 'X12', 'X15', 'X20']
    """

    calibrate = False  # for an estimator that was pickled without this parameter

    @explains_options
    def __init__(
        self,
        tau: float = 0.5,
        *,
        select: str | None = "qbic3",
        steps: int | None = None,
        spline_df: int | None = None,
        keep: Any = (),
        calibrate: bool = False,
        random_state: Any = 0,
    ) -> None:
        self.tau = tau
        self.select = select
        self.steps = steps
        self.spline_df = spline_df
        self.keep = keep
        self.calibrate = calibrate
        self.random_state = random_state

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Screen and select the features, and fit the model.

        Parameters
        ----------
        X : array or DataFrame of shape (n, p)
            Finite numbers.
        y : array of shape (n,)
        sample_weight : float or array of shape (n,), optional
            Each row's weight in the loss. Copies of a row count as one row with their total
            weight, so that a weight of 2 and a repeated row give the same model.

        Returns
        -------
        self
        """
        tau = check_fraction("tau", self.tau, 0.3)
        _refuse_text(X)
        X, y = validate_data(self, X, y, y_numeric=True, ensure_min_samples=2)
        X, y, weights = _merge_copies(X, y, _check_weights(sample_weight, y))
        names, response = self._feature_names(), "y"
        while response in names:
            response += "_"
        self.result_ = aqfs(
            f"{response} ~ .",
            WideTable(X, names=names, columns={response: y}),
            tau,
            select=self.select,
            steps=self.steps,
            spline_df=self.spline_df,
            keep=tuple(self._kept_terms(names)),
            weights=weights,
            calibrate=self.calibrate,
            random_state=self.random_state,
            progress=False,
        )
        return self

    @explains_options
    def predict(self, X: Any) -> Floats:
        """Return the fitted quantile of each row.

        Beyond the training range a spline goes on along its tangent. Most folds of a
        cross-validation have such rows, so there is no warning.
        """
        check_is_fitted(self)
        X = validate_data(self, X, reset=False)
        model, names = self.result_._predictor, self._feature_names()
        used = names.isin(model._terms_used)
        new = pd.DataFrame(X[:, used], columns=names[used])
        return model._predict(new, quiet=True).to_numpy() + self.result_._shift

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return minus the mean check loss, so that higher is better. It is not R²."""
        predicted = self.predict(X)
        y = column_or_1d(check_array(y, ensure_2d=False, dtype=np.float64, input_name="y"))
        check_consistent_length(y, predicted)
        losses = check_loss(y - predicted, self.result_.tau)
        return -float(np.average(losses, weights=_check_weights(sample_weight, y)))

    def _hint(self, name: str) -> str | None:
        return ESTIMATOR_MEMBERS.get(name)

    def _get_support_mask(self) -> Bools:
        check_is_fitted(self)
        return self._feature_names().isin(self.result_.selected)

    def _feature_names(self) -> pd.Index:
        if hasattr(self, "feature_names_in_"):
            return pd.Index(self.feature_names_in_, dtype=object)
        return pd.Index([f"x{j}" for j in range(self.n_features_in_)], dtype=object)

    def _kept_terms(self, names: pd.Index) -> list[str]:
        terms = []
        for feature in [] if self.keep is None else as_list(self.keep):
            is_position = isinstance(feature, numbers.Integral) and not isinstance(feature, bool)
            if is_position and 0 <= int(feature) < len(names):
                terms.append(quoted(names[feature]))
            elif isinstance(feature, str) and feature in names:
                terms.append(quoted(feature))
            else:
                raise AqrError(
                    f"keep has {feature!r}, which is neither a feature's name nor a position from "
                    f"0 to {len(names) - 1}."
                )
        return terms

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "result_")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.regressor_tags.poor_score = True  # `score` is never positive, so it is not R²
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


def _refuse_text(X: Any) -> None:
    """Name a column that is not numbers, which scikit-learn's own error does not."""
    if not isinstance(X, pd.DataFrame):
        return
    for name, column in X.select_dtypes(exclude=["number", "bool"]).items():
        try:
            column.dropna().astype(np.float64)
        except ValueError:
            raise DataError(
                f"Column {name!r} holds text, and every feature must be a number. Encode it, as "
                "with OneHotEncoder, or use aqr.aqfs(), which takes factors."
            ) from None


def _check_weights(sample_weight: Any, y: Array) -> Floats | None:
    if sample_weight is None:
        return None
    if isinstance(sample_weight, Real):
        sample_weight = np.full(y.shape, sample_weight)
    weights = check_array(
        sample_weight, ensure_2d=False, dtype=np.float64, input_name="sample_weight"
    )
    if weights.shape != y.shape:
        raise DataError(f"sample_weight must have the shape {y.shape}, not {weights.shape}.")
    if (weights < 0).any() or not weights.any():
        raise DataError("No sample_weight may be negative, and the weights must not all be zero.")
    return weights


def _merge_copies(X: Array, y: Array, weights: Floats | None) -> tuple[Array, Array, Floats | None]:
    """Turn the copies of a row, as in a bootstrap sample, into one row with their total weight.

    Counted as new evidence, they would make noise look like signal.
    """
    if len(pd.unique(y)) == len(y):
        return X, y, weights
    digests = [
        hashlib.blake2b(np.append(*row).tobytes()).digest() for row in zip(X, y, strict=True)
    ]
    groups = pd.factorize(np.array(digests, object))[0]
    firsts = np.unique(groups, return_index=True)[1]
    # Where no column tells all the rows apart, as with counts, rows can be equal by chance.
    if len(firsts) == len(y) or not any(pd.Index(x[firsts]).is_unique for x in (y, *X.T)):
        return X, y, weights
    return X[firsts], y[firsts], np.bincount(groups, weights).astype(np.float64)
