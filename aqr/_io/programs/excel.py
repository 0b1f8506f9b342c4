"""A sheet of an Excel workbook becomes rows of cells."""

import io
import warnings
from collections.abc import Callable, Container
from contextlib import closing
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from aqr._errors import DataError, import_extra
from aqr._io.numerals import is_numeral, parse_numbers
from aqr._io.rows import GAP, Row
from aqr._support.words import listing, quote

_Cells = list[list[object]]
_XLSX, _XLS = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


class _Sheet(NamedTuple):
    title: str
    is_visible: bool
    fills: Callable[[int], bool]  # whether some row has this many values


def is_workbook(content: bytes) -> bool:
    return content.startswith((_XLSX, _XLS))


def read_sheet(
    content: bytes, sheet: str | int | None, decimal: str | None, skip: Container[int]
) -> tuple[list[Row], str | None]:
    """Return a sheet's rows, and the decimal mark if it is known. Numbers are written with it."""
    cells = (_read_xlsx if content.startswith(_XLSX) else _read_xls)(content, sheet)
    cells = [[] if line in skip else row for line, row in enumerate(cells, 1)]
    decimal = decimal or _decimal_of_text(cells)
    width = max(map(len, cells), default=0)
    rows = [
        Row(line, GAP.join([_text(value, decimal) for value in row] + [""] * (width - len(row))))
        for line, row in enumerate(cells, 1)
    ]
    return rows, decimal


def _decimal_of_text(cells: _Cells) -> str | None:
    """Tell the mark of numbers that are stored as text. True numbers say nothing about it."""
    found = [
        (line, column, value.strip())
        for line, row in enumerate(cells, 1)
        for column, value in enumerate(row)
        if isinstance(value, str) and ("." in value or "," in value) and is_numeral(value.strip())
    ]
    texts = [text for _, _, text in found]
    point, comma = (parse_numbers(texts, 1, mark).values[:, 0] for mark in ".,")
    need_point, need_comma = np.isnan(comma) > np.isnan(point), np.isnan(point) > np.isnan(comma)
    if need_point.any():
        return None
    settled = {found[k][1] for k in np.flatnonzero(need_comma)}
    for k in np.flatnonzero(np.abs(point - comma) > 0):
        line, column, text = found[k]
        if column not in settled and ("." in text or not settled):
            raise DataError(
                f"{quote(text)} (line {line}) is stored as text, and is ambiguous: its mark may "
                "part decimals or thousands. Pass decimal='.' if the sheet writes a half as 0.5, "
                "or decimal=',' if as 0,5."
            )
    return "," if settled else None


def _read_xls(content: bytes, sheet: str | int | None) -> _Cells:
    xlrd = import_extra("xlrd", "excel", "Reading an .xls workbook")

    def value(cell: Any) -> object:
        if cell.ctype == xlrd.XL_CELL_DATE:
            moment = xlrd.xldate_as_datetime(cell.value, book.datemode)
            return moment.time() if cell.value < 1 else moment
        if cell.ctype == xlrd.XL_CELL_NUMBER and cell.value.is_integer():
            return int(cell.value) if abs(cell.value) < 1e15 else cell.value
        if cell.ctype == xlrd.XL_CELL_BOOLEAN:
            return bool(cell.value)
        return "#N/A" if cell.ctype == xlrd.XL_CELL_ERROR else cell.value

    def fills(page: Any, count: int) -> bool:
        return any(sum(cell.value != "" for cell in row) >= count for row in page.get_rows())

    try:
        book = xlrd.open_workbook(file_contents=content, logfile=io.StringIO())
        sheets = [_Sheet(s.name, not s.visibility, partial(fills, s)) for s in book.sheets()]
        rows = book.sheet_by_index(_choose(sheets, sheet)).get_rows()
        return [list(map(value, row)) for row in rows]
    except DataError:
        raise
    except Exception as error:  # xlrd passes on whatever damage leads to.
        raise DataError(
            f"It is not a readable .xls workbook, and may be damaged or have a password ({error}). "
            "Save it as plain .xlsx or CSV."
        ) from None


def _read_xlsx(content: bytes, sheet: str | int | None) -> _Cells:
    openpyxl = import_extra("openpyxl", "excel", "Reading an Excel workbook")

    def opened(results: bool) -> Any:
        file = io.BytesIO(content)
        return closing(openpyxl.load_workbook(file, read_only=True, data_only=results))

    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # They are about styles.
            with opened(results=True) as workbook:
                sheets = [
                    _Sheet(w.title, w.sheet_state == "visible", partial(_fills, w))
                    for w in workbook.worksheets
                ]
                worksheet = workbook.worksheets[_choose(sheets, sheet)]
                cells, valueless = _read_cells(worksheet)
            if valueless:
                with opened(results=False) as workbook:
                    _refuse_formulas(workbook[worksheet.title], valueless)
    except DataError:
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML parsers raise.
        raise DataError(
            f"It is not a readable Excel workbook ({error}). Save it again as .xlsx or CSV."
        ) from None
    return cells


def _rows(worksheet: Any) -> Any:
    worksheet.reset_dimensions()  # Some programs record a wrong size, which would cut the table.
    return worksheet.iter_rows()


def _read_cells(worksheet: Any) -> tuple[list[list[object]], set[str]]:
    """Return the values, and the addresses of the cells that are stored but have no value."""
    values = []
    valueless: set[str] = set()
    for row in _rows(worksheet):
        values.append([cell.value for cell in row])
        stored = (cell for cell in row if cell.value is None and hasattr(cell, "coordinate"))
        valueless.update(cell.coordinate for cell in stored if cell.data_type == "n")
    return values, valueless


def _refuse_formulas(worksheet: Any, valueless: set[str]) -> None:
    """Refuse a formula that a program wrote without its result: it would pass for missing."""
    for row in _rows(worksheet):
        for cell in row:
            if cell.data_type == "f" and cell.coordinate in valueless:
                raise DataError(
                    f"Cell {cell.coordinate} holds a formula that has never been calculated. Open "
                    "the workbook in a spreadsheet program, and save it again."
                )


def _choose(worksheets: list[_Sheet], sheet: str | int | None) -> int:
    titles = [worksheet.title for worksheet in worksheets]
    if sheet is None:
        visible = [w for w in worksheets if w.is_visible]
        # Beside a table, a sheet with a single column is taken for notes.
        used = [w for w in visible if w.fills(2)] or [w for w in visible if w.fills(1)]
        if len(used) > 1:
            raise DataError(
                f"It has several sheets with data: {listing([w.title for w in used], 20)}. Choose "
                f"one, as in sheet={used[0].title!r}."
            )
        return titles.index((used or worksheets)[0].title)
    if sheet in titles:
        return titles.index(sheet)
    if isinstance(sheet, int) and 0 <= sheet < len(titles):
        return sheet
    raise DataError(
        f"It has no sheet {sheet!r}. Pass one of {listing(titles, 20)} as sheet=, or a position "
        "from 0."
    )


def _fills(worksheet: Any, columns: int) -> bool:
    return any(sum(cell.value is not None for cell in row) >= columns for row in _rows(worksheet))


def _text(value: object, decimal: str | None) -> str:
    if isinstance(value, float):
        return repr(value).replace(".", decimal or ".")
    return "" if value is None else str(value)
