"""What a result says, and refuses, when its times are censored or its rows are in clusters."""

from collections.abc import Callable
from typing import Any

import numpy as np

from aqr._errors import AqrError, warn
from aqr._formula import Design
from aqr._formula.clusters import few_clusters
from aqr._support.arrays import Floats
from aqr._support.words import counted

WEIGHTED_SEARCH_NOTE = (
    "This search weighs the rows whose time is known by the inverse chance of being followed so "
    "long. That assumes more: that the censoring is unrelated to every candidate."
)


def facts(design: Design) -> list[tuple[str, Any]]:
    """Return the summary's facts that follow the number of rows."""
    found = []
    if design.censoring:
        events = design.censoring.events
        found.append(("Events", f"{events.sum():,} ({1 - events.mean():.0%} censored)"))
    if design.n_clusters:
        found.append(("Clusters", f"{design.n_clusters:,}"))
    return found


def notes(design: Design, fitted: Callable[[], Floats] | None = None) -> list[str]:
    """Return the summary's notes on what was assumed."""
    found = []
    if design.censoring:
        found.append(
            "Censoring is assumed to say nothing of a row's time, given the model's terms. The "
            f"loss counts times up to {design.yardstick.horizon:.4g}, each weighted by the inverse "
            "chance of being followed so long."
        )
        found += _past_follow_up(design, fitted()) if fitted else []
    if design.clusters is not None:
        found.append(
            "Rows may be dependent within a cluster, and clusters are assumed independent. The "
            "quantile is that of a row from a new cluster."
        )
        found += few_clusters(design.clusters)
    return found


def flag_past_follow_up(design: Design, predicted: Floats) -> None:
    for caution in _past_follow_up(design, predicted):
        warn(caution)


def _past_follow_up(design: Design, predicted: Floats) -> list[str]:
    if not design.censoring or not (count := int(np.sum(predicted > design.y.max()))):
        return []
    return [
        f"For {counted(count, 'row')} of {len(predicted):,}, the quantile lies past the end of the "
        f'follow-up, {design.y.max():.4g}. Read those as "later than that": their values are '
        "extrapolated."
    ]


def refuse_censored(design: Design, subject: str, remedy: str) -> None:
    if design.censoring:
        raise AqrError(f"{subject} cannot allow for the censoring of {design.response}. {remedy}")


def refuse_either(design: Design, subject: str, remedy: str) -> None:
    """Refuse what holds only for independent rows with a plain response."""
    refuse_censored(design, subject, remedy)
    if design.clusters is not None:
        raise AqrError(f"{subject} cannot allow for the dependence within clusters. {remedy}")
