"""A part's code is run: on the training rows, where transforms learn, and then on new rows."""

import ast
import importlib
import itertools
import math
import re
from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from functools import lru_cache
from numbers import Real
from types import CodeType
from typing import Any

import numpy as np
import pandas as pd

from aqr._errors import AqrError, DataError, FormulaError
from aqr._formula.language.gaps import bridges_gaps, lacking
from aqr._formula.language.operands import is_as_numeric, refuse_unlike, resolve_as_numeric
from aqr._formula.language.parts import COLUMN, CONTRASTS, OPTIONS, STATEFUL, Part, spell_out
from aqr._formula.language.r_meaning import OF_ONE_NUMBER
from aqr._support.arrays import Bools
from aqr._support.limits import MAX_SPLINE_DF, MAX_TERM_COLUMNS
from aqr._table.cells import TIMES, Column, clean_column, is_numeric, kind_of
from aqr._table.names import quoted

Columns = Mapping[Hashable, Column]

_INNER_FUNCTION = re.compile(r"^\S+\(\)(?= got| takes| missing)")
_ARITHMETIC = (ast.Add, ast.Sub, ast.Div, ast.Pow, ast.FloorDiv, ast.Mod, ast.USub)
_MATHS = {"np.log", *OF_ONE_NUMBER.values()}


class Variable:
    """The values of a part: a `Column`, or an (n, k) array of floats."""

    def __init__(self, part: Part, training: Columns, strict: bool = False) -> None:
        """With `strict`, as for a new fit, refuse code that cannot mean what it seems to."""
        self.part = part
        self._training = {name: training[name] for name in part.columns}
        self._transforms: dict[tuple[str, int], Any] = {}  # by code and order of call
        if part.code and not part.has_old_meaning:
            self._heed_kinds(strict)
        self.values = self._evaluate(self._training)

    def options(self, check: Callable[..., Any]) -> Any:
        """Return what `check` makes of the other arguments of bs(), poly() or C()."""
        return self._run(self.part.options, self._training, {OPTIONS: check})

    def at(self, columns: Columns) -> Any:
        """Return the values on new rows, which have no gaps."""
        values = self._evaluate(columns)
        if self.part.code:
            joined = {name: _join(old, columns[name]) for name, old in self._training.items()}
            if not _same(self._evaluate(joined), _join(self.values, values)):
                raise FormulaError(
                    f"The value of {self.part.text} in one row depends on the other rows, so it "
                    "would mean something else on new data. Use center() or standardize(), which "
                    "remember the training rows, or compute the term as a column."
                )
        return values

    def _heed_kinds(self, strict: bool) -> None:
        """Rewrite the code where NumPy would treat its kind of values otherwise than R."""
        tree, changed = ast.parse(self.part.code, mode="eval"), False
        for node in reversed(list(ast.walk(tree))):  # each after its operands
            operands = _numeric_operands(node)
            if operands and all(map(self._is_truth, operands)):  # To NumPy, True + True is True.
                _make_number(node, operands[0])
                changed = True
            elif isinstance(node, ast.Call) and is_as_numeric(node):
                resolve_as_numeric(node, self.part, self._value, strict)
                changed = True
            elif strict:
                refuse_unlike(node, self.part, self._value)
        self._transforms.clear()
        if changed:
            code = ast.unparse(tree)
            self.part = replace(self.part, code=code, patsy=spell_out(code, self.part.columns))

    def _is_truth(self, node: ast.expr) -> bool:
        if isinstance(getattr(node, "op", None), _ARITHMETIC):
            return False
        if isinstance(node, ast.Constant):
            return isinstance(node.value, bool)
        return np.asarray(self._value(node)).dtype == bool

    def _value(self, node: ast.expr) -> Any:
        return self._run(ast.unparse(node), self._training, {})

    def _evaluate(self, columns: Columns) -> Any:
        first = columns[self.part.columns[0]]
        if not self.part.code:
            return first
        result = self._run(self.part.code, columns, {})
        if not isinstance(result, pd.Series | pd.Categorical):
            result = np.asarray(result, None if hasattr(result, "dtype") else object)
        if result.ndim not in (1, 2) or len(result) != len(first) or not result.size:
            raise FormulaError(f"{self.part.text} must give one value for each row of the data.")
        if result.ndim == 1 or result.shape[1] == 1:
            series = pd.Series(result if result.ndim == 1 else result[:, 0])
            return clean_column(series, self.part.text, "levels")
        try:
            return result.astype(np.float64)
        except (TypeError, ValueError):
            raise DataError(f"The columns of {self.part.text} must hold numbers.") from None

    def _run(self, code: str, columns: Columns, extra: dict[str, Any]) -> Any:
        try:
            scope = self._scope(code, columns) | extra
            with np.errstate(all="ignore"):
                return eval(_compile(code), scope)
        except AqrError:
            raise
        except Exception as error:
            reason = _INNER_FUNCTION.sub("it", str(error)).replace(COLUMN, "column ")
            times = [quoted(k) for k in self.part.columns if kind_of(columns[k]) in TIMES]
            raise FormulaError(
                f"{self.part.text} could not be computed ({type(error).__name__}: {reason}). "
                "Check its arguments, and that its columns hold the kind of values that it needs."
                + "".join(f" as.numeric({name}) gives a number of days." for name in times[:1])
            ) from None

    def _scope(self, code: str, columns: Columns) -> dict[str, Any]:
        used = _compile(code).co_names
        scope: dict[str, Any] = {"np": np, "I": lambda value: value}
        for name in set(used) & {*STATEFUL, *CONTRASTS}:
            scope[name] = getattr(importlib.import_module("patsy.builtins"), name)
        for name, value in self.part.objects.items():
            scope[name] = importlib.import_module(value) if isinstance(value, str) else value
        calls = zip(itertools.repeat(code), itertools.count())
        for name, value in scope.items():
            if hasattr(value, "__patsy_stateful_transform__"):
                scope[name] = self._remembering(value.__patsy_stateful_transform__, calls)
        for k, column in enumerate(self.part.columns):
            if f"{COLUMN}{k}" in used:
                series = pd.Series(columns[column], copy=True)
                scope[f"{COLUMN}{k}"] = series.infer_objects() if series.dtype == object else series
        return scope

    def _remembering(self, transform_class: type, calls: Any) -> Callable[..., Any]:
        """Return a transform that learns the first time that each of its calls is reached."""

        def transform(*args: Any, **options: Any) -> Any:
            args = tuple(np.array(arg) if isinstance(arg, pd.Series) else arg for arg in args)
            call = next(calls)
            if call not in self._transforms:
                self._check_size(args, options)
                learner = transform_class()
                learner.memorize_chunk(*args, **options)
                learner.memorize_finish()
                self._transforms[call] = learner
            return self._transforms[call].transform(*args, **options)

        return transform

    def _check_size(self, args: tuple[Any, ...], options: dict[str, Any]) -> None:
        """Refuse a basis that patsy would allocate without a second look."""
        sizes = [*args[1:4], options.get("df"), options.get("degree")]
        width = math.prod(arg.shape[1] for arg in args if getattr(arg, "ndim", 0) == 2)
        too_long = any(isinstance(size, Real) and float(size) > MAX_SPLINE_DF for size in sizes)
        if too_long or width > MAX_TERM_COLUMNS:
            raise FormulaError(
                f"{self.part.text} is too large. A spline's df and degree can be at most "
                f"{MAX_SPLINE_DF}, and a term can have at most {MAX_TERM_COLUMNS:,} columns."
            )


def missing_rows(part: Part, columns: Columns) -> Bools:
    """Return the rows in which a part has no value."""
    gaps = [np.asarray(pd.isna(columns[name])) for name in part.columns]
    if not (bridges_gaps(part) and np.any(gaps)):
        return gaps[0] if len(gaps) == 1 else np.any(gaps, axis=0)

    def holds(test: ast.expr, rows: Bools) -> Bools:
        own = {name: columns[name][rows] for name in part.columns}
        return np.asarray(Variable(replace(part, code=ast.unparse(test)), own).values, bool)

    return lacking(ast.parse(part.code, mode="eval"), gaps, holds)


def _numeric_operands(node: ast.AST) -> list[ast.expr]:
    """Return the operands of a sum, a sign or a function, of which one must be a number."""
    if isinstance(node, ast.Call):
        return node.args[:1] if ast.unparse(node.func) in _MATHS else []
    if isinstance(node, ast.BinOp | ast.UnaryOp) and isinstance(node.op, _ARITHMETIC):
        return [node.right, node.left] if isinstance(node, ast.BinOp) else [node.operand]
    return []


def _make_number(node: Any, operand: ast.expr) -> None:
    number = ast.BinOp(ast.Constant(1.0), ast.Mult(), operand)
    if isinstance(node, ast.Call):
        node.args[0] = number
    else:
        setattr(node, "right" if isinstance(node, ast.BinOp) else "operand", number)


@lru_cache(maxsize=256)
def _compile(code: str) -> CodeType:
    return compile(code, "<formula>", "eval")


def _join(first: Any, second: Any) -> Any:
    if isinstance(first, np.ndarray) and isinstance(second, np.ndarray):
        return np.concatenate([first, second])
    return pd.concat([pd.Series(first), pd.Series(second)]).array


def _same(first: Any, second: Any) -> bool:
    if first.shape != second.shape:
        return False
    if is_numeric(first) and is_numeric(second):
        scale = np.abs(second[np.isfinite(second)]).max(initial=0.0)
        return bool(np.allclose(first, second, rtol=0, atol=1e-9 * scale, equal_nan=True))
    return bool(pd.Series(first, dtype=object).equals(pd.Series(second, dtype=object)))
