"""Names, cells and counts, as messages show them."""

from collections.abc import Sequence

_LONGEST = 60


def quote(value: object) -> str:
    """Show a name or a cell, cut short if it is long."""
    if isinstance(value, int):  # the column 0 is not the column "0"
        return repr(value)
    text = str(value)
    return repr(text if len(text) <= _LONGEST else text[: _LONGEST - 3] + "...")


def listing(values: Sequence[object], limit: int = 5) -> str:
    """Show the first few names or cells, and a count of the others."""
    shown = ", ".join(map(quote, values[:limit]))
    return shown if len(values) <= limit else f"{shown} and {len(values) - limit:,} more"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
