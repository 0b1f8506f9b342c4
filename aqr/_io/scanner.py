"""A compiled pass over plain delimited text. It converts only the numbers that leave no doubt."""

from fractions import Fraction
from functools import cache

import numpy as np

from aqr._support.arrays import Array, Bools, Floats, Ints
from aqr._support.jit import exact_kernel

# What a cell holds, as bits. `WHOLE` is a count in its usual spelling. With `GROUPED`, a number's
# mark might also part thousands, as in 1.234. `OTHER` is left for Python to read.
POINT, COMMA, GROUPED, WHOLE, OTHER, NO_CELL = 1, 2, 4, 8, 16, 32

_LF, _CR, _TAB, _SPACE, _QUOTE, _HASH, _PLUS, _MINUS, _DOT, _COMMA, _ZERO, _E = b'\n\r\t "#+-.,0e'
_LARGEST_POWER = 250
_MOST_DIGITS = 19  # They fit 64 bits.
_EXACT_INTEGERS = np.uint64(2**53)
_EXACT_POWER = 22
_TEN = np.uint64(10)
_LONGEST_WHOLE = 15
RECENT_WORDS = 1 << 12
_A, _Z, _DELETE = b"az\x7f"


@cache
def powers_of_ten() -> Floats:
    """Return each power as the sum of two floats."""
    exact = [Fraction(10) ** k for k in range(-_LARGEST_POWER, _LARGEST_POWER + 1)]
    return np.array([(float(x), float(x - Fraction(float(x)))) for x in exact])


@exact_kernel
def _upper_half(x: float) -> float:
    scaled = (2.0**27 + 1) * x
    return scaled - (scaled - x)


@exact_kernel
def _nearest(digits: np.uint64, high: float, low: float) -> float:
    """Return the float nearest to digits * (high + low), or NaN if two are all but as near."""
    rounded = float(digits)
    rest = float(np.int64(digits - np.uint64(rounded)))
    product = rounded * high
    a, b = _upper_half(rounded), _upper_half(high)
    # Dekker's exact error of the product, and then the small parts of both factors.
    error = (a * b - product) + a * (high - b) + (rounded - a) * b + (rounded - a) * (high - b)
    error += rounded * low + rest * high
    total = product + error
    beyond = (product - total) + error
    return total if total + beyond * (1 + 2.0**-30) == total else np.nan


@exact_kernel
def _byte(text: Array, at: int) -> int:
    return np.intp(text[np.uintp(at)])  # type: ignore[return-value]  # unsigned spares a check


@exact_kernel
def _digits(text: Array, at: int, number: np.uint64) -> tuple[np.uint64, int]:
    """Append a run of digits to a number, and return that and where the run ends."""
    while _ZERO <= _byte(text, at) <= _ZERO + 9:
        number = number * _TEN + np.uint64(_byte(text, at) - _ZERO)
        at += 1
    return number, at


@exact_kernel
def count_lines(text: Array) -> int:
    count = 0
    for at in range(len(text)):
        count += _byte(text, at) == _LF
    return count


@exact_kernel
def _is_label(word: Array) -> bool:
    """Tell whether a word is like s12, and so is no number, date or missing value, and is tidy."""
    has_digit = False
    for byte in word:
        if byte >= _DELETE:
            return False
        has_digit |= _ZERO <= byte <= _ZERO + 9
    return bool(has_digit and _A <= word[0] | 32 <= _Z and word[-1] > _SPACE)


@exact_kernel
def _word_number(
    text: Array, start: int, stop: int, words: Array, ends: Ints, recent: Ints, count: int
) -> int:
    """Return the number of the same word if it was seen lately, or else add it as word `count`."""
    slot = 0
    for at in range(start, stop):
        slot = (31 * slot + _byte(text, at)) & (RECENT_WORDS - 1)
    seen = recent[slot]
    if seen >= 0 and ends[seen + 1] - ends[seen] == stop - start + 1:
        k = 0
        while start + k < stop and _byte(words, ends[seen] + k) == _byte(text, start + k):
            k += 1
        if start + k == stop:
            return int(seen)
    for k in range(stop - start):
        words[ends[count] + k] = _byte(text, start + k)
    ends[count + 1] = ends[count] + stop - start + 1
    words[ends[count + 1] - 1] = 0
    recent[slot] = count
    return count


@exact_kernel
def mark_labels(words: Array, ends: Ints, is_label: Bools) -> None:
    for k in range(len(is_label)):
        is_label[k] = _is_label(words[ends[k] : ends[k + 1] - 1])


@exact_kernel
def scan_rows(
    text: Array,
    sep: int,
    as_text: Bools,
    powers: Floats,
    row: int,
    values: Floats,
    kinds: Array,
    words: Array,
    ends: Ints,
    recent: Ints,
) -> int:
    """Read whole lines into `values` and `kinds`, which have a row for each column of the file.

    The value of an `OTHER` cell is its number among the `words`, each ended by a zero. Return the
    count of words, or -1 at a comment, an uneven row, or quotes within a cell. An empty line gets
    the kind `NO_CELL`.
    """
    width = len(as_text)
    at = n_words = 0
    while at < len(text):
        byte = _byte(text, at)
        if byte == _LF or (byte == _CR and _byte(text, at + 1) == _LF):
            kinds[0, row] = NO_CELL
            at, row = at + 1 + (byte == _CR), row + 1
            continue
        is_visible = False
        for column in range(width):
            quoted = _byte(text, at) == _QUOTE
            at += quoted
            end = _QUOTE if quoted else sep
            start = at
            negative = _byte(text, at) == _MINUS
            at += negative
            first = at
            digits, at = _digits(text, at, np.uint64(0))
            byte = _byte(text, at)
            length, power, kind = at - first, 0, 0
            is_number, has_zero_first = length > 0, _byte(text, first) == _ZERO
            if byte == _DOT or (byte == _COMMA and end != _COMMA):
                kind = POINT if byte == _DOT else COMMA
                digits, at = _digits(text, at + 1, digits)
                byte = _byte(text, at)
                power = first + length + 1 - at
                is_number &= power < 0
                if power == -3 and length <= 3 and not has_zero_first:
                    kind |= GROUPED
            elif not negative and length <= (1 if has_zero_first else _LONGEST_WHOLE):
                kind = WHOLE
            if length - power > _MOST_DIGITS:
                for place in range(first, at):  # Leading zeros take no bits.
                    if _byte(text, place) > _ZERO:
                        break
                    length -= _byte(text, place) == _ZERO
                is_number &= length - power <= _MOST_DIGITS
            if byte | 32 == _E:
                sign = _byte(text, at + 1)
                first = at + 1 + (sign == _MINUS) + (sign == _PLUS)
                exponent, at = _digits(text, first, np.uint64(0))
                byte = _byte(text, at)
                is_number &= 0 < at - first <= 3
                power += -np.intp(exponent) if sign == _MINUS else np.intp(exponent)  # type: ignore[assignment]
                kind &= POINT | COMMA

            is_visible |= at > start
            while byte != end and byte != _LF and byte != _CR:
                if byte == _QUOTE or (byte < _SPACE and byte != _TAB):
                    return -1
                is_visible |= _SPACE < byte < _DELETE
                is_number, at = False, at + 1
                byte = _byte(text, at)

            value = np.nan
            if is_number and not as_text[column] and abs(power) <= _LARGEST_POWER:
                if digits <= _EXACT_INTEGERS and -_EXACT_POWER <= power <= 0:  # One rounding.
                    value = float(np.int64(digits)) / powers[np.uintp(_LARGEST_POWER - power), 0]
                else:
                    k = np.uintp(_LARGEST_POWER + power)
                    value = _nearest(digits, powers[k, 0], powers[k, 1])
                value = -value if negative else value
            if np.isnan(value):
                if column == 0 and _byte(text, start) == _HASH:
                    return -1
                number = _word_number(text, start, at, words, ends, recent, n_words)
                value, kind, n_words = float(number), OTHER, max(n_words, number + 1)
            values[column, np.uintp(row)], kinds[column, np.uintp(row)] = value, kind

            if quoted:
                if byte != _QUOTE:
                    return -1
                at += 1
            is_last = column == width - 1
            at += is_last and _byte(text, at) == _CR
            if _byte(text, at) != (_LF if is_last else sep):
                return -1
            at += 1
        if not is_visible:
            return -1
        row += 1
    return n_words
