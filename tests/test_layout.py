"""Imports run one way, folders stay small, and the overloads match their functions."""

import ast
import graphlib
import inspect
import subprocess
import sys
import typing
from collections import Counter
from pathlib import Path

import pytest

import aqr

ROOT = Path(aqr.__file__).parent
LAYERS = [
    *("_version", "_errors", "_storage", "_old_names", "_support", "_engine", "_report", "_io"),
    *("_table", "_formula", "_model", "_path", "_methods.aqreg", "_methods.marginal"),
    *("_methods.boosting", "_methods.penalised", "_methods.average", "_methods.aqfs", "_methods"),
    *("datasets", "simulate", "sklearn", "", "__main__"),
]
FILES = {
    ".".join(("aqr", *file.relative_to(ROOT).with_suffix("").parts)).removesuffix(".__init__"): file
    for file in ROOT.rglob("*.py")
}


def imported(file):
    """Yield the package's modules that a file imports, also within functions."""
    for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            for alias in node.names:
                whole = f"{node.module}.{alias.name}"
                yield whole if whole in FILES else node.module


IMPORTS = {module: set(imported(file)) for module, file in FILES.items()}
GRAPH = {module: names & FILES.keys() for module, names in IMPORTS.items()}


def layer(module):
    name = module.removeprefix("aqr").removeprefix(".")
    return next(k for k, part in enumerate(LAYERS) if f"{name}.".startswith(f"{part}."))


def test_there_is_no_import_circle():
    assert len(list(graphlib.TopologicalSorter(GRAPH).static_order())) == len(FILES)


def test_each_part_imports_only_from_those_before_it():
    assert [(a, b) for a, used in GRAPH.items() for b in used if layer(b) > layer(a)] == []


def test_the_engine_knows_nothing_of_pandas_or_plots():
    used = {name for module in FILES if "._engine" in module for name in IMPORTS[module]}
    assert not {name.partition(".")[0] for name in used} & {"pandas", "matplotlib"}


def test_a_default_call_imports_no_other_method():
    code = "import sys, aqr; assert set(aqr.__all__) <= set(dir(aqr)); "
    code += "str(aqr.aqfs('y ~ .', aqr.simulate.example(1, 40, 30).data)); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    methods = {name.split(".")[2] for name in loaded if name.startswith("aqr._methods.")}
    assert methods == {"aqfs", "aqreg", "average"}
    assert not {"aqr._methods.average.posterior", "aqr._io.reader"} & set(loaded)


def test_type_checkers_see_the_names_that_are_imported_on_first_use():
    declared = {
        alias.name: node.module
        for node in ast.walk(ast.parse(FILES["aqr"].read_text(encoding="utf-8")))
        if isinstance(node, ast.ImportFrom)
        for alias in node.names
    }
    assert set(aqr.__all__) <= declared.keys()
    for name, home in aqr._HOMES.items():
        assert getattr(aqr, name).__module__ == declared[name] == f"aqr.{home}"


def test_no_folder_is_crowded():
    sizes = Counter(file.parent for file in FILES.values() if file.stem != "__init__")
    assert {str(folder): size for folder, size in sizes.items() if size > 15} == {}


@pytest.mark.parametrize("name", ["aqfs", "aqreg", "gamboost", "qscad", "qsis", "qasis"])
def test_overloads_have_their_functions_options(name):
    def options(function):
        parameters = inspect.signature(function).parameters.values()
        return [(p.name, p.kind, p.annotation) for p in parameters if p.name != "tau"]

    function = getattr(aqr, name)
    one, several = typing.get_overloads(function)
    assert options(one) == options(several) == options(function)
    result = inspect.signature(one).return_annotation
    assert inspect.signature(several).return_annotation == aqr.QuantileSet[result]
