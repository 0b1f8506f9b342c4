"""A choice among fits of equal loss that does not depend on the order of the rows."""


def lowest_fit_level(tau: float) -> float:
    """Return the level whose fit is the lowest, on average, of those that are optimal at tau.

    The fit is a step function of the level, so one just below tau is optimal at tau too. For the
    intercept alone it is the sample quantile inf{t: F(t) >= tau}.
    """
    return tau - 1e-9
