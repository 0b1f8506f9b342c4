"""Finding the table among a file's rows: its header, its row names and its extent."""

import re
from collections import Counter
from itertools import pairwise

import numpy as np

from aqr._errors import DataError, warn
from aqr._io.numerals import is_numeral, is_word, parse_numbers
from aqr._io.rows import GAP, Row, TextTable, is_blank, pick, tidy
from aqr._support.words import listing, quote

_CORNER = 60  # The layout is judged from this many rows and columns at the top left.
_ANNOTATION_ROWS = 200
_ADJACENT_DIGITS = re.compile(rf"(?:^|{GAP})-?\d+{GAP}\d")
_SUMMARY_LABEL = re.compile(r"(?i)((grand )?totals?|sum|mean|average):?")


def find_table(
    rows: list[Row], header: bool | None, transpose: bool, bare_commas: bool
) -> TextTable:
    """Part the header from the data. With `header=None`, refuse a layout that is in doubt.

    `bare_commas` says that the file parts its cells with commas, and quotes none.
    """
    rows = [row for row in rows if not is_blank(row.text)]
    if not rows:
        raise DataError("It is empty. Save or export the table again.")
    if header is False:
        head, body = Row(rows[0].line, GAP.join(f"V{j + 1}" for j in range(rows[0].width))), rows
    else:
        head, *body = rows if header else rows[_count_title_rows(rows) :]
    if not body:
        raise DataError(
            f"It has a header on line {head.line}, but no rows of data. Export the table again."
        )
    aligned = _align(head, body)
    table = _without_empty_columns(aligned)
    if header is None:
        if bare_commas and len(aligned.names) > head.width:
            _refuse_split_numbers(aligned)
        _require_header(table, head.line)
        if not transpose:  # There, a row of text is a variable like any other.
            _refuse_second_header(table, head.line)
            _refuse_summary_row(table)
    _require_column_names(table, head.line)
    return _without_annotation(table) if transpose else table


def _count_title_rows(rows: list[Row]) -> int:
    """Count the comments, and the rows far emptier than the table, that stand above it."""
    width = Counter(row.width for row in reversed(rows[-_CORNER:])).most_common(1)[0][0]
    start = 0
    while start < len(rows) - 1 and rows[start].text[0] == "#" and rows[start].width != width:
        start += 1
    top = rows[start : start + _CORNER]
    filled = [sum(map(bool, row.first(_CORNER))) for row in top]
    full = max((n for n, row in zip(filled, top, strict=True) if row.width <= width), default=0)
    titles = next(i for i, count in enumerate(filled) if 2 * count > full or full == 0)
    # The sparse row above may be the header: R's `"","y"`, or any that has data right below it.
    above = top[titles - 1]
    is_pair = above.width == width == 2 and not above.first(1)[0]
    if titles and (is_pair or (above.width >= width - 1 and _holds_data(top[titles:]))):
        titles -= 1
    return start + titles


def _holds_data(rows: list[Row]) -> bool:
    """Tell whether the first row is like those below it, and unlike a row of names."""
    first, *rest = (row.first(_CORNER) for row in rows)
    if not rest:
        return True
    above_numbers = [first[j] for j in _numeric_columns(rest) if j < len(first)]
    return not any(map(is_word, above_numbers)) and any(map(is_numeral, above_numbers))


def _numeric_columns(cells: list[list[str]]) -> list[int]:
    return [
        j
        for j, column in enumerate(zip(*cells, strict=False))
        if any(map(is_numeral, column)) and not any(map(is_word, column))
    ]


def _align(head: Row, body: list[Row]) -> TextTable:
    """Give every row one cell for each name. Only empty cells at the right may come or go."""
    names = tidy(head.text.split(GAP))
    widths = [row.width for row in body]
    if _has_short_header(names, body, widths):
        names.insert(0, "")
    named = max((j + 1 for j, name in enumerate(names) if name), default=1)
    rows = []
    for row, width in zip(body, widths, strict=True):
        if width != len(names):
            cells = row.text.split(GAP)
            if width < named or not is_blank(GAP.join(cells[len(names) :])):
                raise DataError(
                    f"Line {row.line} has {width:,} cells, but the header on line {head.line} has "
                    f"{len(names):,}. The file may be cut short, or a cell may hold the separator "
                    f"without quotes. Mend the line, leave it out with skip=[{row.line}], leave "
                    "out a title with skip=, or name the separator with sep=."
                )
            row = Row(row.line, GAP.join((cells + [""] * len(names))[: len(names)]))
        rows.append(row)
    return TextTable(names, rows)


def _has_short_header(names: list[str], body: list[Row], widths: list[int]) -> bool:
    """Recognise R's write.table, which starts each row but the header with a distinct name."""
    return (
        set(widths) == {len(names) + 1}
        and bool(names[0])
        and any(row.text.rpartition(GAP)[2].strip() for row in body)
        and len({row.first(1)[0] for row in body}) == len(body)
    )


def _without_empty_columns(table: TextTable) -> TextTable:
    unnamed = [j for j, name in enumerate(table.names) if not name]
    columns = zip(unnamed, pick(table.rows, unnamed).T, strict=True)
    return table.without({j for j, cells in columns if is_blank("".join(cells))})


def _without_annotation(table: TextTable) -> TextTable:
    """In a matrix with genes in rows, drop the columns that describe genes and are not samples."""
    texts = [row.text for row in table.rows[:: max(len(table.rows) // _ANNOTATION_ROWS, 1)]]
    point, comma = (parse_numbers(texts, len(table.names), decimal) for decimal in ".,")
    words = (point.is_word & comma.is_word)[:, 1:]
    numbers = ~(np.isnan(point.values) & np.isnan(comma.values))[:, 1:]
    # Only numeric variables can show it: a column with words where most columns have numbers.
    numeric = numbers.sum(axis=1) >= words.sum(axis=1)
    is_annotation = words[numeric].sum(axis=0) > np.maximum(numbers[numeric].sum(axis=0), 1)
    if is_annotation.all():
        raise DataError("With transpose=True it needs a column of names, and then the samples.")
    annotation = (np.flatnonzero(is_annotation) + 1).tolist()
    warn_of_annotation([table.names[j] for j in annotation])
    return table.without(set(annotation))


def warn_of_annotation(names: list[str]) -> None:
    if names:
        warn(f"These columns hold text and are not samples, so were left out: {listing(names)}.")


def _require_column_names(table: TextTable, line: int) -> None:
    """Allow only the first column, which then holds the row names, to go without a name."""
    if "" in table.names[1:]:
        before = table.names[table.names.index("", 1) - 1]
        place = f"column after {quote(before)}" if before else "second column"
        raise DataError(
            f"The {place} has values but no name. Name it on line {line}, or pass skip={line} if "
            "the header is on a later line."
        )


def _require_header(table: TextTable, line: int) -> None:
    """Refuse a header that may be the first row of data."""
    names = table.names[:_CORNER]
    numerals = [name for name in names if is_numeral(name)]
    if not numerals or not names[0] or _is_sequence(numerals):
        return
    if _holds_data([Row(line, GAP.join(names)), *table.rows[:_CORNER]]):
        raise DataError(
            f"Line {line} should name the columns, but holds numbers such as {quote(numerals[0])}. "
            "Pass header=False if the file has no header, or header=True if these are the names."
        )


def _is_sequence(numerals: list[str]) -> bool:
    """Recognise numbers that are names: 0, 1, 2, ... or a long run of wavelengths or years."""
    try:
        steps = [b - a for a, b in pairwise(float(n.replace(",", ".")) for n in numerals)]
    except ValueError:
        return False
    if len(steps) >= 11:
        return min(steps) > 0 or max(steps) < 0
    return len(steps) >= 3 and set(steps) == {1}


def _refuse_split_numbers(table: TextTable) -> None:
    """Refuse rows that may be longer than the header only because 1,234 fell into two cells."""
    if all(_ADJACENT_DIGITS.search(row.text) for row in table.rows):
        raise DataError(
            "Each row has one cell more than the header. Pass header=True if the first cell names "
            "the row. If a number holds a comma, save the file with quotes or with semicolons."
        )


def _refuse_second_header(table: TextTable, line: int) -> None:
    """Refuse a row of units or names below the header, which would turn all numbers into text."""
    first, *rest = (row.first(_CORNER) for row in table.rows[:_CORNER])
    cells = [first[j] for j in _numeric_columns(rest)]
    is_ruled = set("".join(first)) == {"-"}  # An underline, or the units of pure numbers.
    words = [cell for cell in cells if is_word(cell) or (cell and is_ruled)]
    if words and not any(map(is_numeral, cells)):
        second = table.rows[0].line
        raise DataError(
            f"Line {second} has text such as {quote(words[0])} where the lines below have numbers. "
            f"Pass skip=[{second}] if it holds units, skip={second - 1} if it holds the names and "
            f"line {line} is a title, or header=True if it is data."
        )


def _refuse_summary_row(table: TextTable) -> None:
    last = table.rows[-1]
    for j, cell in enumerate(last.first(_CORNER)):
        if _SUMMARY_LABEL.fullmatch(cell) and all(
            row.first(j + 1)[j] != cell for row in table.rows[:-1]
        ):
            raise DataError(
                f"Line {last.line} is labelled {quote(cell)}, and seems to sum up the rows above. "
                f"Pass skip=[{last.line}] to leave it out, or header=True if it is data."
            )
