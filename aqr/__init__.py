"""Additive quantile regression with very many candidate variables. Start at `aqfs`."""

import importlib as _importlib
import typing as _typing

from aqr import _old_names
from aqr._errors import AqrError, AqrWarning, DataError, FormulaError
from aqr._methods.aqfs.function import aqfs
from aqr._methods.aqfs.result import AQFSResult
from aqr._methods.aqreg.function import aqreg
from aqr._model.additive import AdditiveFit
from aqr._model.anova import anova
from aqr._model.quantile_set import QuantileSet
from aqr._report.summary import Summary
from aqr._support import hints as _hints
from aqr._table.wide import WideTable
from aqr._version import __version__

if _typing.TYPE_CHECKING:
    from aqr import datasets, simulate
    from aqr._io.reader import read_data
    from aqr._io.study.function import read_study
    from aqr._methods.adjusted.function import adjusted_effect
    from aqr._methods.adjusted.result import AdjustedEffect
    from aqr._methods.associations.function import associations
    from aqr._methods.associations.result import AssociationsResult
    from aqr._methods.boosting.function import gamboost
    from aqr._methods.boosting.result import GamBoostResult
    from aqr._methods.marginal.functions import qasis, qsis
    from aqr._methods.marginal.result import MarginalResult
    from aqr._methods.penalised.function import qscad
    from aqr._methods.penalised.result import QSCADResult
    from aqr._methods.resample.function import resample
    from aqr._methods.resample.result import ResampleResult

__all__ = [
    "AQFSResult",
    "AdditiveFit",
    "AdjustedEffect",
    "AqrError",
    "AqrWarning",
    "AssociationsResult",
    "DataError",
    "FormulaError",
    "GamBoostResult",
    "MarginalResult",
    "QSCADResult",
    "QuantileSet",
    "ResampleResult",
    "Summary",
    "WideTable",
    "__version__",
    "adjusted_effect",
    "anova",
    "aqfs",
    "aqreg",
    "associations",
    "datasets",
    "gamboost",
    "qasis",
    "qscad",
    "qsis",
    "read_data",
    "read_study",
    "resample",
    "simulate",
]

# These are imported when they are first used, so that no call waits for the other methods.
_SUBMODULES = ("datasets", "simulate", "sklearn")
_HOMES = {
    "read_data": "_io.reader",
    "read_study": "_io.study.function",
    "adjusted_effect": "_methods.adjusted.function",
    "AdjustedEffect": "_methods.adjusted.result",
    "associations": "_methods.associations.function",
    "AssociationsResult": "_methods.associations.result",
    "gamboost": "_methods.boosting.function",
    "GamBoostResult": "_methods.boosting.result",
    "qasis": "_methods.marginal.functions",
    "qsis": "_methods.marginal.functions",
    "MarginalResult": "_methods.marginal.result",
    "qscad": "_methods.penalised.function",
    "QSCADResult": "_methods.penalised.result",
    "resample": "_methods.resample.function",
    "ResampleResult": "_methods.resample.result",
}

_old_names.install()


def __getattr__(name: str) -> object:
    if name in _SUBMODULES:
        return _importlib.import_module(f"aqr.{name}")
    if name not in _HOMES:
        raise _hints.no_member("module 'aqr'", name, _hints.PACKAGE_MEMBERS.get(name))
    globals()[name] = value = getattr(_importlib.import_module(f"aqr.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
