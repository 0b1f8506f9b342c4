"""Series matrices of NCBI's Gene Expression Omnibus (GEO).

Such a file has lines of the form `!Name<tab>value...`, and then a table with a row for each probe
and a column for each sample.
"""

from typing import NamedTuple

import pandas as pd

from aqr._errors import DataError
from aqr._io.columns import build_frame
from aqr._io.names import usable_names
from aqr._io.rows import GAP, Row, TextTable, tidy
from aqr._io.source import assume_windows_text
from aqr._support.words import quote

_BEGIN, _END = "!series_matrix_table_begin", "!series_matrix_table_end"
_CHARACTERISTICS = "!Sample_characteristics_ch"
_ACCESSIONS = "!Sample_geo_accession"


class SeriesMatrix(NamedTuple):
    """The characteristics as text, a row for each, and the probes with a row for each sample."""

    characteristics: TextTable
    probes: pd.DataFrame


def is_series_matrix(lines: list[str]) -> bool:
    first = next((line for line in lines if line.strip()), "")
    return first.lstrip('"').startswith(("!Series_", "!Sample_", _BEGIN))


def read_series_matrix(lines: list[str]) -> pd.DataFrame:
    """Return a row for each sample: its characteristics, and then the probes."""
    characteristics, probes = parse_series_matrix(lines)
    if not characteristics.rows:
        return probes
    typed = build_frame(characteristics, transpose=True, decimal=".").set_axis(probes.index)
    frame = pd.concat([typed, probes], axis=1).copy()  # A copy joins the numeric blocks.
    return frame if frame.columns.is_unique else frame.set_axis(usable_names(list(frame)), axis=1)


def parse_series_matrix(lines: list[str]) -> SeriesMatrix:
    begin, end = _find(lines, _BEGIN), _find(lines, _END)
    # The other lines are prose that we do not return, so their encoding is of no concern.
    lines = assume_windows_text(
        [
            line
            if i > begin or line.lstrip('"').startswith((_CHARACTERISTICS, _ACCESSIONS))
            else ""
            for i, line in enumerate(lines[:end])
        ]
    )
    table = _probe_table(lines, begin)
    probes = build_frame(table, transpose=True, decimal=".").rename_axis("sample")
    return SeriesMatrix(_characteristics(lines[:begin], table.names[1:]), probes)


def _find(lines: list[str], marker: str) -> int:
    found = [i for i, line in enumerate(lines) if line[:40].strip('" \t') == marker]
    if not found:
        raise DataError(
            f"This GEO series matrix has no line {marker}, so it is cut short or was altered. "
            "Download it again."
        )
    if len(found) > 1:
        raise DataError("It holds several GEO series matrices. Read each from a file of its own.")
    return found[0]


def _cells(line: str) -> list[str]:
    # GEO does not escape a quote inside a cell, so the csv module would misread it.
    return tidy(cell.removeprefix('"').removesuffix('"') for cell in line.split("\t"))


def _probe_table(lines: list[str], begin: int) -> TextTable:
    rows = [
        Row(number, line.replace('"', "").replace("\t", GAP))
        for number, line in enumerate(lines[begin + 1 :], begin + 2)
        if line.strip()
    ]
    if len(rows) < 2 or rows[0].width < 2:
        raise DataError(
            "This GEO series matrix describes its samples, but its table of values is empty, as is "
            "usual for sequencing studies. The values are in the supplementary files on the "
            "series' page at GEO: read one of those with transpose=True."
        )
    names = tidy(rows[0].text.split(GAP))
    if len(set(names)) < len(names):
        raise DataError("Its table lists a sample more than once. Download the file again.")
    for row in rows[1:]:
        if row.width != len(names):
            raise DataError(
                f"Line {row.line} has {row.width - 1:,} values for {len(names) - 1:,} samples. "
                "Download the file again."
            )
    return TextTable(names, rows[1:])


def _characteristics(lines: list[str], samples: list[str]) -> TextTable:
    """Gather "key: value" cells by key, since a sample that lacks one has its others moved up."""
    rows = [(number, _cells(line)) for number, line in enumerate(lines, 1) if line]
    accessions = next((cells[1:] for _, cells in rows if cells[0] == _ACCESSIONS), samples)
    if unknown := sorted(set(samples) - set(accessions)):
        raise DataError(
            f"The sample {quote(unknown[0])} is in the table, but not on the line {_ACCESSIONS}. "
            "Download the file again."
        )
    found: dict[str, dict[str, list[str]]] = {}
    first_line: dict[str, int] = {}
    for number, (label, *cells) in rows:
        if label == _ACCESSIONS:
            continue
        if len(cells) != len(accessions):
            raise DataError(
                f"Line {number} describes {len(cells):,} samples, but the series has "
                f"{len(accessions):,}. Download the file again."
            )
        for accession, cell in zip(accessions, cells, strict=True):
            if cell:
                key, value = _key_and_value(cell, label.removeprefix(_CHARACTERISTICS))
                first_line.setdefault(key, number)
                values = found.setdefault(key, {}).setdefault(accession, [])
                if value not in values:
                    values.append(value)
    joined = {key: ["; ".join(by.get(s, [])) for s in samples] for key, by in found.items()}
    return TextTable(
        ["", *samples], [Row(first_line[k], GAP.join([k, *joined[k]])) for k in joined]
    )


def _key_and_value(cell: str, channel: str) -> tuple[str, str]:
    key, colon, value = cell.partition(": " if ": " in cell else ":")
    if not colon or not key.strip():
        key, value = "characteristics", cell
    return key.strip() + ("" if channel == "1" else f" (ch{channel})"), value.strip()
