"""The methods that a study compares."""

import time
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, partial
from typing import Any

import pandas as pd

from aqr._errors import AqrError
from aqr._methods.aqfs.function import aqfs
from aqr._methods.aqfs.registry import SELECTORS, FromData
from aqr._methods.aqreg.function import aqreg
from aqr._model.selection_result import SelectionResult
from aqr.simulate._examples import example

_LABELS = {
    "qsis": "QSIS",
    "qasis": "QaSIS",
    "aqfs": "AQFS",
    "qscad": "Q-SCAD",
    "qbic1": "AQFS+QBIC1",
    "qbic2": "AQFS+QBIC2",
    "qbic3": "AQFS+QBIC3",
    "gamboost": "AQFS+GamBoost",
    "cv": "AQFS+CV",
    "adaptive": "AQFS+adaptive",
    "average": "Average",
    "oracle": "Oracle",
}
_FORMULA = "y ~ ."

Method = str | Callable[[pd.DataFrame, float], Any]


def read_methods(methods: Any, has_known_curves: bool) -> dict[str, Method]:
    """Return the methods by label, from a dict of them, a list, or just one."""
    is_labelled = isinstance(methods, Mapping)
    if is_labelled:
        given = list(methods.values())
    else:
        given = list(methods) if pd.api.types.is_list_like(methods) else [methods]
    if not given:
        raise AqrError('methods is empty. Name some, such as ["aqfs", "qbic3"].')
    for method in given:
        if not (callable(method) or (isinstance(method, str) and method in _LABELS)):
            raise AqrError(
                f"{method!r} is not a method. Use a function of (data, tau), or one of "
                f"{', '.join(map(repr, _LABELS))}."
            )
    known = _LABELS | ({"qscad": "QN-SCAD"} if has_known_curves else {})
    labels = [known[m] if isinstance(m, str) else getattr(m, "__name__", "own") for m in given]
    labelled = dict(zip(map(str, methods) if is_labelled else labels, given, strict=True))
    if len(labelled) < len(given):
        raise AqrError(
            'Two methods have the same label. Label them in a dict, such as {"mine": function, '
            '"paper": "qbic3"}.'
        )
    return labelled


@dataclass(frozen=True)
class Outcome:
    """What a method made of one data set. `stage` is "screening", "selection" or "oracle"."""

    stage: str
    terms: list[Hashable]
    seconds: float
    model: Any = None  # one of our fitted models, or the result of the user's function
    given: Sequence[str] = ()  # the terms that the method was told of, and so did not find


@dataclass(frozen=True)
class Trial:
    """One data set at one tau. The selectors that need only the AQFS path share it."""

    data: pd.DataFrame
    tau: float
    active: list[Hashable]
    curves: list[str]  # the variables that QN-SCAD is told are curved
    spline_df: int | None
    seed: int

    def run(self, method: Method) -> Outcome:
        if callable(method):
            return self._run_own(method)
        _warm_up(method)
        return self._run_named(method)

    def _run_named(self, name: str) -> Outcome:
        if name == "oracle":
            formula, known = _FORMULA if self.active else "y ~ 1", self.data[["y", *self.active]]
            fit = aqreg(formula, known, self.tau, spline_df=self.spline_df)
            return Outcome("oracle", self.active, float("nan"), fit)
        if name == "aqfs":
            return Outcome("screening", self._path[0].screened, self._path[1])
        if name in ("qsis", "qasis"):
            from aqr._methods.marginal.functions import qasis, qsis

            result, seconds = self._time(qsis if name == "qsis" else qasis)
            return Outcome("screening", result.screened, seconds)
        if name == "qscad":
            from aqr._methods.penalised.function import qscad

            formula = _FORMULA + "".join(f" + bs({curve})" for curve in self.curves)
            result, seconds = self._time(qscad, formula)
            lines = [term for term in result.selected if term in self.data]
            return Outcome("selection", [*self.curves, *lines], seconds, result.fit, self.curves)
        if isinstance(SELECTORS[name], FromData):
            result, seconds = self._time(aqfs, select=name, random_state=self.seed)
        else:
            result, seconds = _timed(partial(self._path[0].reselect, name))
            seconds += self._path[1]
        return Outcome("selection", result.selected, seconds, result._predictor)

    def _run_own(self, function: Callable[[pd.DataFrame, float], Any]) -> Outcome:
        # A copy, so that nothing the function does to the table reaches the other methods.
        result, seconds = _timed(partial(function, self.data.copy(), self.tau))
        if hasattr(result, "selected"):
            model = result if hasattr(result, "predict") else None
            if isinstance(result, SelectionResult):
                model = result._predictor
            return Outcome("selection", self._columns(result.selected), seconds, model)
        if hasattr(result, "screened"):
            return Outcome("screening", self._columns(result.screened), seconds)
        raise AqrError(
            "A method must return an object with .selected or .screened, a list of column names, "
            f"such as types.SimpleNamespace(selected=names). It returned {type(result).__name__}."
        )

    def _columns(self, names: Any) -> list[Hashable]:
        """Refuse positions, masks and terms, which would all be counted as false positives."""
        for name in names if pd.api.types.is_list_like(names) else [None]:
            if not (isinstance(name, Hashable) and name in self.data):
                raise AqrError(
                    "A method's .selected or .screened must be a list of the data's column names, "
                    f"not {names!r:.80}."
                )
        return list(dict.fromkeys(names))

    @cached_property
    def _path(self) -> tuple[Any, float]:
        return self._time(aqfs, select=None, random_state=self.seed)

    def _time(
        self, function: Callable[..., Any], formula: str = _FORMULA, **options: Any
    ) -> tuple[Any, float]:
        call = partial(function, formula, self.data, self.tau, **options)
        return _timed(partial(call, spline_df=self.spline_df, progress=False))


def _timed(call: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    return call(), time.perf_counter() - start


@cache
def _warm_up(name: str) -> None:
    """Load a method's kernels and libraries, once in each process, before it is timed."""
    small = example(1, n=80, p=30)
    Trial(small.data, 0.5, [], [], None, 0)._run_named(name)
