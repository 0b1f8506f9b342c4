"""In a matrix with genes in rows, the columns that describe the genes and are not samples."""

import re
from collections.abc import Collection, Sequence

import numpy as np

from aqr._errors import DataError, warn
from aqr._io.names import counts_rows, row_labels
from aqr._io.numerals import parse_numbers
from aqr._io.rows import TextTable
from aqr._support.arrays import Bools, Floats
from aqr._support.words import listing

_JUDGED_ROWS = 200
_EDGE = 8  # Annotation that has no telling name is looked for this near either side.
# Matched against a name in lower case, without its punctuation.
_ANNOTATION = re.compile(
    r"(ncbi|ensembl|pr)?(gene|probe|probeset|transcript|protein|feature|compound|locus|row|tax)"
    r"(ids?|symbol|name|type|biotype|length|title)|(entrez|hgnc|pubchem|omim)[a-z]*"
    r"|id|name|symbol|description|chr|chrom|chromosome(name)?|strand|mapinfo|coordinate"
    r"|(gene|transcript|chrom|tx|cds)?(start|end|stop)(pos|position|bp)?|pos|position|bp|cm"
    r"|(eff|effective|exon|sequence)?length|width|(percent)?gc(content|percent)?"
    r"|(row)?(mz|rt|retentiontime)|mass|molweight(kda)?|(unique)?peptides"
    r"|(grand|row)?(total|sum|mean)|average|median|sd|basemean|aveexpr|logcpm"
    r"|log2?(fc|foldchange)|(adj)?[pq]val(ue)?|padj|fdr"
)


def has_annotation_name(name: object) -> bool:
    return _ANNOTATION.fullmatch(re.sub(r"[\W_]", "", str(name).lower())) is not None


def judge_cells(table: TextTable) -> tuple[Floats, Bools]:
    """Return the numbers in some of the rows, and which columns hold text where most do not."""
    texts = [row.text for row in table.rows[:: max(len(table.rows) // _JUDGED_ROWS, 1)]]
    point, comma = (parse_numbers(texts, len(table.names), decimal) for decimal in ".,")
    values = np.where(np.isnan(point.values), comma.values, point.values)
    words, numbers = point.is_word & comma.is_word, ~np.isnan(values)
    # Only numeric variables can show it, so rows of text have no say.
    before_first = np.maximum(words[:, 1:].sum(axis=1) - _EDGE * (len(table.names) > 3), 0)
    numeric = numbers[:, 1:].sum(axis=1) >= np.maximum(before_first, 1)
    is_text = words[numeric].sum(axis=0) > np.maximum(numbers[numeric].sum(axis=0), 1)
    return values[numeric], is_text


def without_annotation(table: TextTable, declared: int) -> TextTable:
    """Keep the first column, of names, and the samples. `declared` columns are known annotation."""
    values, is_text = judge_cells(table)
    if not table.names[0] and is_text[1:2].any():
        numbering = row_labels([row.first(1)[0] for row in table.rows])
        if counts_rows(numbering):  # R's row numbers, with the names beside them.
            return without_annotation(table.without({0}), declared)
    first = values[:, 0]
    if np.isfinite(first).all() and (first % 1 > 0).any() and len(set(np.diff(first) > 0)) > 1:
        warn(
            f"The first column, {table.names[0]!r}, gave the variables their names, but seems to "
            "hold measurements. With transpose=True the names must come first."
        )
    known = {*np.flatnonzero(is_text[1:]).tolist(), *range(declared)}
    return table.without({j + 1 for j in set_aside(table.names[1:], values[:, 1:], known)})


def set_aside(names: Sequence[object], values: Floats, known: Collection[int]) -> list[int]:
    """Return the columns that are no samples, and report them and any that are in doubt."""
    are_initials = 2 * sum(len(str(name)) <= 3 and str(name).isalpha() for name in names)
    named = {
        j
        for j, name in enumerate(names)
        if has_annotation_name(name) and (len(str(name)) > 3 or are_initials <= len(names))
    }
    aside = sorted(named.union(known))
    samples = [j for j in range(len(names)) if j not in named and j not in known]
    if not samples:
        raise DataError("With transpose=True it needs a column of names, and then the samples.")
    if aside:
        warn(
            "These columns describe the variables and are not samples, so were left out: "
            f"{listing([names[j] for j in aside], 12)}."
        )
    kept = [str(names[j]) for j in samples]
    if odd := [kept[j] for j in _unlike_samples(kept, values[:, samples])]:
        warn(
            f"Read {listing(odd, 12)} as samples, though their values are unlike the others'. If "
            "they describe the variables, drop those rows, or let read_study pick the samples."
        )
    return aside


def _unlike_samples(names: list[str], values: Floats) -> list[int]:
    if len(names) < 5 or len(values) < 3:
        return []
    sizes = np.abs(np.where(np.isfinite(values), values, 0.0))
    is_whole = (sizes % 1 == 0).all(axis=0) & (sizes.max(axis=0) > 0)
    with np.errstate(all="ignore"):
        scale = np.abs(np.log10(sizes.mean(axis=0) / np.median(sizes.mean(axis=0))))
    scale[~np.isfinite(scale)] = 0
    rises = (values[1:] > values[:-1]).all(axis=0) & (len(values) >= 10)
    is_plain = np.array([re.search(r"\d", name) is None for name in names])
    by_name = is_plain & (is_plain.mean() < 0.25)
    whole_among_fractions = is_whole & ((sizes % 1 > 0).mean() > 0.6)
    odd = whole_among_fractions & (by_name | (len(values) >= 10))
    odd |= (scale > np.where(by_name, 0.5, 2)) | (rises & (rises.mean() < 0.25))
    odd[_EDGE:-_EDGE] = False
    return np.flatnonzero(odd).tolist()
