"""Finding, suggesting and quoting the names of columns."""

import difflib
import keyword
from collections.abc import Hashable, Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from aqr._errors import DataError
from aqr._support.words import listing

_SHORTLIST = 300  # names that get the slow comparison
_COMPARED_LENGTH = 100


class ColumnNames:
    """The names of a table's columns, as the data spell them."""

    def __init__(self, index: pd.Index) -> None:
        if type(index) not in (pd.Index, pd.RangeIndex):  # dates would match parts of dates
            index = index.astype(object)
        if index.hasnans:
            unnamed = "Unnamed: " + pd.RangeIndex(len(index)).astype(str)  # as pandas reads them
            index = index.astype(object).where(index.notna(), unnamed)
        self.index = index

    def __len__(self) -> int:
        return len(self.index)

    def __getitem__(self, position: int) -> Hashable:
        return plain(self.index[position])

    def take(self, positions: Any) -> list[Hashable]:
        return self.index.take(positions).tolist()

    def find(self, name: Hashable) -> int | None:
        """Return a column's position. The text "0" finds the integer 0, and the reverse."""
        position = self._locate(self.index, name)
        if position is None and not (isinstance(name, str) and self._all_text):
            position = self._locate(self._as_text, str(name))
        return position

    def position(self, name: Hashable) -> int:
        """Return the position of a column that is known to be there."""
        return int(self.index.get_loc(name))

    def nearest(self, name: Hashable) -> str:
        """Return a sentence that offers the names most like this one."""
        return suggest(name, self.index.tolist(), "columns")

    def require_unique(self) -> None:
        if not self.index.is_unique:
            raise _repeated(self[int(self.index.duplicated().argmax())])

    @cached_property
    def _all_text(self) -> bool:
        return self.index.inferred_type == "string"

    @cached_property
    def _as_text(self) -> pd.Index:
        return pd.Index(list(map(str, self.index.tolist())), dtype=object)

    @staticmethod
    def _locate(index: pd.Index, name: Hashable) -> int | None:
        try:
            found = index.get_loc(name)
        except (KeyError, TypeError, UnicodeError, pd.errors.InvalidIndexError):
            return None
        if isinstance(found, int | np.integer):
            return int(found)
        positions = np.arange(len(index))[found]
        if len(positions) > 1:
            raise _repeated(name)
        return int(positions[0]) if len(positions) else None


def _repeated(name: Hashable) -> DataError:
    return DataError(f"More than one column is called {name!r}. Rename or drop one of them.")


def plain(value: Any) -> Any:
    """Return a NumPy scalar as the built-in value."""
    return value.item() if isinstance(value, np.number | np.bool_ | np.str_) else value


def suggest(name: Hashable, known: Sequence[Hashable], noun: str) -> str:
    """Return a sentence that offers the known names most like `name`, or else the first few."""
    wanted = str(name).casefold()[:_COMPARED_LENGTH]
    by_text = {str(other).casefold(): other for other in known}
    pairs = {wanted[k : k + 2] for k in range(min(len(wanted), 16))}
    texts: Iterable[str] = by_text
    if len(by_text) > _SHORTLIST:
        texts = sorted(
            by_text,
            key=lambda text: abs(len(text) - len(wanted)) / 2 - sum(map(text.__contains__, pairs)),
        )[:_SHORTLIST]
    close = difflib.get_close_matches(wanted, list(texts), n=3, cutoff=0.5)
    if close:
        return f"Did you mean {' or '.join(repr(by_text[text]) for text in close)}?"
    return f"The {noun} are {listing(known)}." if len(known) else f"There are no {noun}."


def quoted(name: Hashable) -> str:
    """Return the code by which both patsy and aqr read this column."""
    if not isinstance(name, str):
        return f"Q({name if isinstance(name, int | float) else str(name)!r})"
    if name.isascii() and name.isidentifier() and not keyword.iskeyword(name):
        return name
    return f"Q({str(name)!r})"


def as_list(names: Any) -> list[Any]:
    """Return one name, or several, as a list."""
    return list(names) if pd.api.types.is_list_like(names) else [names]
