"""The summary that results show, in text, HTML, LaTeX and Markdown."""

from collections.abc import Sequence
from dataclasses import dataclass, is_dataclass, replace
from typing import Any

from aqr._report.as_html import render_html
from aqr._report.as_latex import render_latex
from aqr._report.as_markdown import render_markdown
from aqr._report.as_text import render_text
from aqr._report.table import Page, Table, format_value, to_grid
from aqr._report.words import for_output, format_p, join_names, printable
from aqr._support.hints import SUMMARY_MEMBERS, Hinting

__all__ = ["Summary", "Table", "format_p", "join_names"]


@dataclass(frozen=True, eq=False, repr=False)
class Summary(Hinting):
    """An account of a result, which shows itself in a terminal and in a notebook.

    Attributes
    ----------
    title : str
        The heading.
    facts : sequence of (str, object)
        Labelled values, such as the number of rows.
    tables : sequence of Table
        The tables. ``tables[i].frame`` holds the unrounded numbers of each.
    notes : sequence of str
        Remarks and cautions, in plain words.
    call : str
        The call that made the result.
    """

    title: str
    facts: Sequence[tuple[str, Any]] = ()
    tables: Sequence[Table] = ()
    notes: Sequence[str] = ()
    call: str = ""

    _spelling = "summary"

    def as_text(self) -> str:
        """Return the summary as plain text, 80 columns wide."""
        return render_text(self._page())

    def as_html(self) -> str:
        """Return the summary as an HTML fragment that needs no style sheet."""
        return render_html(self._page())

    def as_latex(self) -> str:
        """Return the summary as a LaTeX fragment, which needs the booktabs package."""
        return render_latex(self._page())

    def as_markdown(self) -> str:
        """Return the summary as Markdown, with GitHub's tables."""
        return render_markdown(self._page())

    def __repr__(self) -> str:
        return render_text(_respelt(self._page()))

    def _repr_html_(self) -> str:
        return self.as_html()

    def _hint(self, name: str) -> str | None:
        return SUMMARY_MEMBERS.get(name) or super()._hint(name)

    def _page(self) -> Page:
        return Page(
            title=printable(self.title),
            call=printable(self.call),
            facts=[(printable(label), format_value(value)) for label, value in self.facts],
            grids=[to_grid(table) for table in self.tables],
            notes=[printable(note) for note in self.notes],
        )


def _respelt(part: Any) -> Any:
    """Fit a page's strings to standard output. It is laid out afterwards, so columns align."""
    if isinstance(part, str):
        return for_output(part)
    if isinstance(part, list):
        return list(map(_respelt, part))
    if isinstance(part, tuple):
        return getattr(part, "_make", tuple)(map(_respelt, part))
    if is_dataclass(part) and not isinstance(part, type):
        return replace(part, **{name: _respelt(value) for name, value in vars(part).items()})
    return part
