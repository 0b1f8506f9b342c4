"""Where the modules that released pickles name have gone.

Results pickle as plain data (see `_storage`), but a `WideTable`, an error, a function or a class
pickles by its module's name.
"""

import importlib
import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

MOVED = {
    "aqr._aqfs": "aqr._methods.aqfs.function",
    "aqr._aqreg": "aqr._methods.aqreg.function",
    "aqr._checks": "aqr._support.checks",
    "aqr._formula.table": "aqr._table.wide",
    "aqr._gamboost": "aqr._methods.boosting.function",
    "aqr._marginal": "aqr._methods.marginal.functions",
    "aqr._qscad": "aqr._methods.penalised.function",
    "aqr._resample": "aqr._methods.resample.function",
    "aqr._results": "aqr._methods",
    "aqr._results.aqfs_result": "aqr._methods.aqfs.result",
    "aqr._results.boosted_result": "aqr._methods.boosting.result",
    "aqr._results.marginal": "aqr._methods.marginal.result",
    "aqr._results.quantile_set": "aqr._model.quantile_set",
    "aqr._results.resampling": "aqr._methods.resample.result",
    "aqr._results.scad": "aqr._methods.penalised.result",
}


class _Finder(MetaPathFinder, Loader):
    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        return ModuleSpec(name, self, is_package=True) if name in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        present = vars(importlib.import_module(MOVED[module.__name__]))
        vars(module).update({name: present[name] for name in present if not name.startswith("__")})


def install() -> None:
    # First, so that a file left behind by an older install cannot answer instead.
    sys.meta_path.insert(0, _Finder())
