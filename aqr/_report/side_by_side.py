"""Merge the summaries of several quantiles into one."""

from collections.abc import Sequence

import pandas as pd

from aqr._report.summary import Summary, Table
from aqr._report.table import format_value


def side_by_side(
    labels: Sequence[str], summaries: Sequence[Summary], tables: Sequence[Sequence[Table]]
) -> Summary:
    """Return one summary with columns for each label. `tables` are the ones to join, by label.

    Facts that all share are given once, as is each note.
    """
    facts = pd.DataFrame(
        {
            label: {name: format_value(value) for name, value in summary.facts}
            for label, summary in zip(labels, summaries, strict=True)
        }
    ).drop("Quantile (tau)")
    is_shared = facts.nunique(axis=1) == 1
    joined = [_join(labels, parts) for parts in zip(*tables, strict=True)]
    joined = [table for table in [*joined, Table(facts[~is_shared])] if len(table.frame)]
    holders: dict[str, list[str]] = {}
    for label, summary in zip(labels, summaries, strict=True):
        for note in dict.fromkeys(summary.notes):
            holders.setdefault(note, []).append(label)
    shared_notes = [note for note, at in holders.items() if len(at) == len(labels)]
    own_notes = [
        f"At {' and '.join(at)}: {note}" for note, at in holders.items() if len(at) < len(labels)
    ]
    shared_facts = list(facts[is_shared].iloc[:, 0].items())
    first = summaries[0]
    return Summary(first.title, shared_facts, joined, own_notes + shared_notes, first.call)


def _join(labels: Sequence[str], parts: Sequence[Table]) -> Table:
    # A nullable type keeps whole numbers whole where a term is absent.
    frames = [
        part.frame.astype(dict.fromkeys(part.frame.select_dtypes("integer"), "Int64"))
        for part in parts
    ]
    frame = pd.concat(frames, axis=1, keys=labels, sort=False)
    formats = {
        (label, column): form
        for label, part in zip(labels, parts, strict=True)
        for column, form in part.formats.items()
        if column in part.frame
    }
    return Table(frame, parts[0].title, formats)
