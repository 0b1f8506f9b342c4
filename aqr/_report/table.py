"""A frame to show, and its cells as text, which every output format shares."""

import math
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from aqr._report.words import display_width, printable
from aqr._support.hints import Hinting

Format = str | Callable[[Any], str]
Fact = tuple[str, str]

FACT_WIDTH = 38
_SIGNIFICANT_DIGITS = 4
_NUMBER_LIKE = re.compile(r"([-+−<>≤≥(.\d\s,%)±/]|(?<=\d)e|inf)*")


@dataclass(frozen=True, eq=False)
class Table(Hinting):
    """A table of a summary.

    Attributes
    ----------
    frame : pandas.DataFrame
        The values, unrounded. Its index is shown as the first columns.
    title : str
        The heading.
    formats : mapping
        A format spec or a function for each column label. With several levels of columns, the
        label of any one level will do. Other floats get about four significant digits.
    marked : collection of int
        The positions of the rows to emphasise.
    """

    frame: pd.DataFrame
    title: str = ""
    formats: Mapping[Any, Format] = field(default_factory=dict)
    marked: Collection[int] = ()

    _spelling = "table"


class Span(NamedTuple):
    """A heading over the columns from `start` up to `stop`."""

    label: str
    start: int
    stop: int


@dataclass(frozen=True)
class Grid:
    """A table as printable strings. The first `index_count` columns hold its index."""

    title: str
    groups: list[list[Span]]  # the outer levels of the columns, outermost first
    header: list[str]
    rows: list[list[str]]
    right_aligned: list[bool]
    index_count: int
    marked: frozenset[int]
    section_starts: frozenset[int]  # rows where the outermost of several index levels changes


def _is_missing(value: object) -> bool:
    return pd.api.types.is_scalar(value) and bool(pd.isna(value))


def _is_float(value: object) -> bool:
    return isinstance(value, float | np.floating)


def _float_format(values: Sequence[float]) -> Callable[[float], str]:
    """Choose one number of decimals for a column, or exponents if its scale is extreme."""
    sizes = [abs(float(value)) for value in values if math.isfinite(value) and value != 0]
    smallest, largest = min(sizes, default=1.0), max(sizes, default=1.0)
    if not 1e-3 <= largest < 1e7:
        return lambda value: f"{value:z.{_SIGNIFICANT_DIGITS - 1}e}"
    decimals = 0
    if not all(size.is_integer() for size in sizes):
        for_largest = max(0, _SIGNIFICANT_DIGITS - 1 - math.floor(math.log10(largest)))
        for_smallest = 1 - math.floor(math.log10(smallest))
        decimals = min(max(for_largest, for_smallest), for_largest + 2)
    # A small coefficient beside a large one must not read as zero.
    return lambda value: format(
        value, ".1e" if 0 < abs(value) < 10**-decimals else f"z.{decimals}f"
    )


def format_value(value: Any) -> str:
    """Return a lone value, such as a label or a fact, as text."""
    if _is_missing(value):
        return ""
    if _is_float(value):
        return format(value, "z.0f" if 1e3 <= abs(value) < 1e7 else f"z.{_SIGNIFICANT_DIGITS}g")
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    return printable(value)


def _format_column(values: list[Any], given: Format | None) -> list[str]:
    default = _float_format([value for value in values if _is_float(value)])

    def cell(value: Any) -> str:
        if _is_missing(value):
            return ""
        if callable(given):
            return printable(given(value))
        if given is not None and not isinstance(value, str):
            # A column of counts turns to floats when one is missing.
            return format(round(value) if given.endswith("d") else value, given)
        return default(value) if _is_float(value) else format_value(value)

    return [cell(value) for value in values]


def _find_format(formats: Mapping[Any, Format], label: Any) -> Format | None:
    keys = [label, *reversed(label)] if isinstance(label, tuple) else [label]
    return next((formats[key] for key in keys if key in formats), None)


def _labels(index: pd.Index) -> list[tuple[str, ...]]:
    """Return each entry's label at each level. Labels identify, so they are hardly rounded."""
    entries = index if isinstance(index, pd.MultiIndex) else [(entry,) for entry in index]
    return [
        tuple(
            "" if _is_missing(part) else f"{part:.10g}" if _is_float(part) else printable(part)
            for part in entry
        )
        for entry in entries
    ]


def _runs(labels: list[tuple[str, ...]], level: int, offset: int = 0) -> list[Span]:
    """Return the runs of neighbours that share their labels down to `level`."""
    spans = []
    for key, run in groupby(labels, key=lambda label: label[: level + 1]):
        stop = offset + len(list(run))
        spans.append(Span(key[-1], offset, stop))
        offset = stop
    return spans


def _column_groups(columns: pd.Index, offset: int) -> list[list[Span]]:
    labels = _labels(columns)
    groups = []
    for level, name in enumerate(columns.names[:-1]):
        # A bare "0.3" over a group of columns says nothing, while "tau = 0.3" does.
        groups.append(
            [
                span._replace(label=f"{printable(name)} = {span.label}")
                if name is not None and span.label and _NUMBER_LIKE.fullmatch(span.label)
                else span
                for span in _runs(labels, level, offset)
            ]
        )
    return groups


def to_grid(table: Table) -> Grid:
    """Format every cell and label of `table`."""
    frame = table.frame
    depth = frame.index.nlevels
    labels = _labels(frame.index)
    columns = []
    for level in range(depth - 1):
        firsts = {span.start: span.label for span in _runs(labels, level)}
        columns.append([firsts.get(row, "") for row in range(len(frame))])
    columns.append([label[-1] for label in labels])
    for label, values in frame.items():
        columns.append(_format_column(values.tolist(), _find_format(table.formats, label)))
    sections = _runs(labels, 0)[1:] if depth > 1 else []
    return Grid(
        title=printable(table.title),
        groups=_column_groups(frame.columns, depth),
        header=["" if name is None else printable(name) for name in frame.index.names]
        + [label[-1] for label in _labels(frame.columns)],
        rows=[list(row) for row in zip(*columns, strict=True)],
        right_aligned=[all(map(_NUMBER_LIKE.fullmatch, column)) for column in columns],
        index_count=depth,
        marked=frozenset(table.marked),
        section_starts=frozenset(span.start for span in sections if len(sections) + 1 < len(frame)),
    )


@dataclass(frozen=True)
class Page:
    """A whole summary as printable strings."""

    title: str
    call: str
    facts: list[Fact]
    grids: list[Grid]
    notes: list[str]


def arrange_facts(facts: list[Fact]) -> tuple[list[list[Fact]], list[Fact]]:
    """Return rows of up to two facts, read down each column, and the facts too long for that."""
    long = [fact for fact in facts if display_width(": ".join(fact)) > FACT_WIDTH]
    short = [fact for fact in facts if fact not in long]
    half = (len(short) + 1) // 2
    return [short[row::half] for row in range(half)], long
