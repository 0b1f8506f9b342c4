"""Names and numbers as plain text that is safe to show."""

import math
import re
import sys
import unicodedata
from collections import Counter
from collections.abc import Iterable

_IN_ASCII = {
    **{"²": "^2", "≤": "<=", "≥": ">=", "≠": "!=", "≈": "~", "±": "+/-", "×": "x", "∞": "inf"},
    **{"−": "-", "–": "-", "—": "-", "…": "...", "→": "->", "’": "'", "√": "sqrt"},
}


def printable(value: object) -> str:
    """Return `value` as one line, with control and invisible characters spelt as escapes."""
    text = str(value)
    if text.isprintable():
        return text
    return "".join(
        char if char.isprintable() or unicodedata.category(char) == "Zs" else ascii(char)[1:-1]
        for char in text
    )


def for_output(text: str) -> str:
    """Spell out the characters that standard output cannot take: "<=" for "≤", "beta" for "β"."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"

    def spell(match: re.Match[str]) -> str:
        char = match[0]
        if char.encode(encoding, "ignore"):
            return char
        name = unicodedata.name(char, "")
        if greek := re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", name):
            letter = greek[2].replace("LAMDA", "LAMBDA")
            return letter.lower() if greek[1] == "SMALL" else letter.title()
        return _IN_ASCII.get(char) or ascii(char)[1:-1]

    return text if text.isascii() else re.sub(r"[^\0-\x7f]", spell, text)


def _char_width(char: str) -> int:
    if unicodedata.category(char) in ("Mn", "Me"):
        return 0
    return 2 if unicodedata.east_asian_width(char) in "WF" else 1


def display_width(text: str) -> int:
    """Return the number of terminal columns that `text` takes."""
    return len(text) if text.isascii() else sum(map(_char_width, text))


def _split_word(word: str, width: int) -> list[str]:
    """Cut a word into pieces no wider than `width`, after punctuation where there is some."""
    pieces, used = [""], 0
    for part in re.findall(r"[^_:/,]+[_:/,]?|.", word):
        for unit in [part] if display_width(part) <= width else part:
            size = display_width(unit)
            if used and used + size > width:
                pieces.append("")
                used = 0
            pieces[-1] += unit
            used += size
    return pieces


def wrap(text: str, width: int) -> list[str]:
    """Break `text` into lines of at most `width` columns, which `textwrap` cannot measure."""
    if display_width(text) <= width:
        return [text]
    lines: list[str] = []
    for word in text.split(" "):
        if lines and display_width(lines[-1]) + 1 + display_width(word) <= width:
            lines[-1] += " " + word
        else:
            lines += _split_word(word, width)
    return lines


def shorten(names: Iterable[object], limit: int) -> list[str]:
    """Cut the middle out of long names, keeping different names different."""
    full = [printable(name) for name in names]
    tail = (limit - 1) // 3
    head = limit - 1 - tail
    short = {
        name: name if len(name) <= limit else f"{name[:head]}…{name[len(name) - tail :]}"
        for name in full
    }
    uses = Counter(short.values())
    for label in [label for label, count in uses.items() if count > 1]:
        twins = [name for name in short if short[name] == label]
        short.update(zip(twins, _where_they_differ(twins, limit), strict=True))
    uses = Counter(short.values())
    return [short[name] if uses[short[name]] == 1 else name for name in full]


def _where_they_differ(names: list[str], limit: int) -> list[str]:
    shared = next(
        (i for i, chars in enumerate(zip(*names, strict=False)) if len(set(chars)) > 1),
        min(map(len, names)),
    )
    head = limit // 3
    start = max(head, shared - head // 2)
    stop = start + limit - head - 2
    return [f"{name[:head]}…{name[start:stop]}{'…' * (len(name) > stop)}" for name in names]


def format_p(p: float) -> str:
    """Return a p-value to three decimals: "<0.001", "0.034" or "1". NaN is blank."""
    if math.isnan(p):
        return ""
    if p < 0.001:
        return "<0.001"
    text = f"{p:.3f}"
    return "1" if text == "1.000" else text


def join_names(names: Iterable[object], limit: int = 6) -> str:
    """Return "a, b and c", or the first `limit` names and a count of the others."""
    words = [printable(name) for name in names]
    if len(words) > limit:
        words[limit:] = [f"{len(words) - limit:,} more"]
    if len(words) < 2:
        return "".join(words)
    return f"{', '.join(words[:-1])} and {words[-1]}"
