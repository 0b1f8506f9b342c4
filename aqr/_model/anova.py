"""`anova`: the test of two nested models."""

from typing import Any

import pandas as pd

from aqr._errors import AqrError
from aqr._model.additive import AdditiveFit
from aqr._model.comparison import nested_test
from aqr._model.inference import IGNORING_SELECTION
from aqr._model.quantile_set import QuantileSet
from aqr._model.smooth.inference import comparable
from aqr._support.checks import explains_options


@explains_options
def anova(smaller: Any, larger: Any = None) -> pd.DataFrame:
    """Test whether the larger of two nested models fits the quantile better.

    This is the regression rank-score test: ``anova(larger, smaller, test = "rank")`` in R.

    Parameters
    ----------
    smaller, larger : AdditiveFit
        Fits from `aqreg` with the same rows, response, weights and tau. The larger must be able to
        give every fit of the smaller, as a spline can a line. Their order does not matter.

    Returns
    -------
    pandas.DataFrame
        One row: the F ``statistic``, its degrees of freedom ``df`` and ``df_resid``, and ``p``.

    Examples
    --------
    >>> import aqr
    >>> births = aqr.datasets.load_birthwt()
    >>> line, curve = (aqr.aqreg(f"bwt ~ {term}", births) for term in ("I(lwt)", "lwt"))
    >>> aqr.anova(line, curve)["df"].item()
    1
    """
    if larger is None or any(isinstance(model, QuantileSet) for model in (smaller, larger)):
        raise AqrError(
            "anova() compares two fits at one tau, as in anova(smaller[0.5], larger[0.5]) for sets "
            "of quantiles. To test each term of one fit, use fit.rank_tests(). To compare "
            "quantiles, use many.test_equal_effects()."
        )
    first, second = (getattr(model, "fit", model) for model in (smaller, larger))
    if not (isinstance(first, AdditiveFit) and isinstance(second, AdditiveFit)):
        raise AqrError(
            "anova() compares unpenalised fits, as aqreg() returns them. Refit a boosted or "
            "penalised model's terms with aqreg(result.formula, data, tau)."
        )
    if first.tau != second.tau:
        raise AqrError(
            f"The fits are of different quantiles, {first.tau:g} and {second.tau:g}. To compare "
            "quantiles, give aqreg() a list of tau, and call test_equal_effects() on its result."
        )
    frame = nested_test(*comparable(first._design, second._design), first.tau)
    max(first, second, key=lambda fit: len(fit._design.columns))._warn_of_thin_data()
    is_selected = first._is_selected or second._is_selected
    return frame.rename_axis(columns=IGNORING_SELECTION if is_selected else None)
