"""A sheet of an Excel workbook becomes rows of cells."""

import io
import warnings
from contextlib import closing
from typing import Any

from aqr._errors import DataError, import_extra
from aqr._io.rows import GAP, Row
from aqr._support.words import listing


def read_sheet(content: bytes, sheet: str | int | None, decimal: str | None) -> list[Row]:
    """Return a sheet's rows. Its numbers are written with the mark that its text is read with."""
    openpyxl = import_extra("openpyxl", "excel", "Reading an Excel workbook")

    def opened(results: bool) -> Any:
        file = io.BytesIO(content)
        return closing(openpyxl.load_workbook(file, read_only=True, data_only=results))

    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # They are about styles.
            with opened(results=True) as workbook:
                worksheet = _choose(workbook.worksheets, sheet)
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
    width = max(map(len, cells), default=0)
    return [
        Row(line, GAP.join([_text(value, decimal) for value in row] + [""] * (width - len(row))))
        for line, row in enumerate(cells, 1)
    ]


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


def _choose(worksheets: list[Any], sheet: str | int | None) -> Any:
    titles = [worksheet.title for worksheet in worksheets]
    if sheet is None:
        visible = [w for w in worksheets if w.sheet_state == "visible"]
        # Beside a table, a sheet with a single column is taken for notes.
        used = [w for w in visible if _fills(w, 2)] or [w for w in visible if _fills(w, 1)]
        if len(used) > 1:
            raise DataError(
                f"It has several sheets with data: {listing([w.title for w in used], 20)}. Choose "
                f"one, as in sheet={used[0].title!r}."
            )
        return (used or worksheets)[0]
    if sheet in titles:
        return worksheets[titles.index(sheet)]
    if isinstance(sheet, int) and 0 <= sheet < len(titles):
        return worksheets[sheet]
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
