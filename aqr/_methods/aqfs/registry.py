"""The selectors, by the name that ``select=`` takes."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from aqr._engine.observations import NO_LIMITS, Limits
from aqr._formula import Problem
from aqr._methods.aqfs.selection import Search, Selection
from aqr._methods.aqfs.selectors.cv import select_by_cross_validation
from aqr._methods.aqfs.selectors.nested import select_by_rule
from aqr._methods.average.shortlist import check_rows
from aqr._path.screening import Screening
from aqr._support.progress import ProgressOption


def _takes_any(problem: Problem) -> None:
    pass


class FromPath(NamedTuple):
    """A selector that needs only the screened terms, so `reselect` can apply it later."""

    choose: Callable[[Screening, ProgressOption], Selection]
    check: Callable[[Problem], None] = _takes_any
    limits: Limits = NO_LIMITS

    def select(self, screening: Screening, search: Search) -> Selection:
        return self.choose(screening, search.progress)


class FromData(NamedTuple):
    """A selector that goes back to all the candidates."""

    select: Callable[[Screening, Search], Selection]
    check: Callable[[Problem], None] = _takes_any  # refuses a problem before any work is done
    limits: Limits = NO_LIMITS


# The large selectors are imported when they are chosen, so that the others need not wait for them.


def _select_by_boosting(screening: Screening, progress: ProgressOption) -> Selection:
    from aqr._methods.aqfs.selectors.boosted import select_by_boosting

    return select_by_boosting(screening, progress)


def _select_adaptively(screening: Screening, search: Search) -> Selection:
    from aqr._methods.aqfs.selectors.adaptive.selector import select_adaptively

    return select_adaptively(screening, search)


def _select_by_averaging(screening: Screening, search: Search) -> Selection:
    from aqr._methods.aqfs.selectors.average import select_by_averaging

    return select_by_averaging(screening, search)


SELECTORS: dict[str | None, FromPath | FromData] = {
    "qbic1": FromPath(partial(select_by_rule, "qbic1")),
    "qbic2": FromPath(partial(select_by_rule, "qbic2")),
    "qbic3": FromPath(partial(select_by_rule, "qbic3")),
    "gamboost": FromPath(
        _select_by_boosting,
        limits=Limits('select="gamboost"', ("censoring",), 'Use a QBIC, "cv" or "average".'),
    ),
    None: FromPath(partial(select_by_rule, None)),
    "cv": FromData(select_by_cross_validation),
    "adaptive": FromData(_select_adaptively),
    "average": FromData(_select_by_averaging, check_rows),
}
