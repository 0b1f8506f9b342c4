"""The kinds of interval that a prediction can have."""

from typing import Literal

import numpy as np

from aqr._errors import AqrError

Interval = bool | Literal["confidence", "prediction"]


def interval_kind(interval: object) -> str | None:
    """Return "confidence", "prediction", or None for no interval."""
    if isinstance(interval, bool | np.bool_):
        return "confidence" if interval else None
    if isinstance(interval, str) and interval in ("confidence", "prediction"):
        return interval
    raise AqrError(
        'interval must be True or False, "confidence" (where the quantile lies, as for True) or '
        f'"prediction" (where a new response will fall), not {interval!r}.'
    )
