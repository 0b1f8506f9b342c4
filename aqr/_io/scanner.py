"""A compiled pass over plain delimited text. It converts only the numbers that leave no doubt."""

from fractions import Fraction
from functools import cache

import numpy as np

from aqr._support.arrays import Array, Bools, Floats, Ints
from aqr._support.jit import exact_kernel

# What a cell holds. With `GROUPED`, its mark might also part thousands, as in 1.234.
PLAIN, POINT, COMMA, GROUPED, OTHER = 0, 1, 2, 4, 8

_LF, _CR, _TAB, _SPACE, _QUOTE, _HASH, _PLUS, _MINUS, _DOT, _COMMA, _ZERO, _E = b'\n\r\t "#+-.,0e'
_LARGEST_POWER = 250
_MOST_DIGITS = 19  # They fit 64 bits.
_EXACT_INTEGERS = np.uint64(2**53)
_EXACT_POWER = 22
_TEN = np.uint64(10)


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
def scan_rows(
    text: Array,
    sep: int,
    as_text: Bools,
    powers: Floats,
    row: int,
    line: int,
    values: Floats,
    kinds: Array,
    lines: Ints,
    others: Array,
    places: Ints,
) -> tuple[int, int, int, int]:
    """Read whole lines into `values` and `kinds`, which have a row for each column of the file.

    `lines` gets each row's line. Other cells go to `others`, each ended by a zero, and their
    row * width + column to `places`. Return the next row and line, and the counts of other cells
    and their bytes. The row is -1 at a comment, an uneven row, or quotes within a cell.
    """
    width = len(as_text)
    at = n_others = n_bytes = 0
    while at < len(text):
        if text[at] == _LF or (text[at] == _CR and text[at + 1] == _LF):
            at += 1 + (text[at] == _CR)
            line += 1
            continue
        is_visible = False
        for column in range(width):
            quoted = text[at] == _QUOTE
            at += quoted
            start = at
            negative = text[at] == _MINUS
            at += negative
            first, mark, significant = at, -1, 0
            digits = np.uint64(0)
            while True:
                byte = text[np.uintp(at)]
                if _ZERO <= byte <= _ZERO + 9:
                    significant += int(digits > 0)
                    digits = digits * _TEN + np.uint64(byte - _ZERO)
                elif mark < 0 and (byte == _DOT or (byte == _COMMA and (quoted or sep != _COMMA))):
                    mark = at
                else:
                    break
                at += 1
            is_number = first < at and first != mark != at - 1 and significant < _MOST_DIGITS
            kind, power = PLAIN, 0
            if mark >= 0:
                kind, power = (POINT if text[mark] == _DOT else COMMA), mark + 1 - at
            if is_number and byte | 32 == _E:
                sign = -1 if text[at + 1] == _MINUS else 1
                at += 1 + (text[at + 1] == _MINUS or text[at + 1] == _PLUS)
                first, exponent = at, 0
                while _ZERO <= text[at] <= _ZERO + 9 and at < first + 3:
                    exponent = 10 * exponent + text[at] - _ZERO
                    at += 1
                is_number, power = at > first, power + sign * exponent
            elif power == -3 and mark - first <= 3 and text[first] != _ZERO:
                kind |= GROUPED

            end = _QUOTE if quoted else sep
            is_visible |= at > start
            while text[at] != end and text[at] != _LF and text[at] != _CR:
                if text[at] == _QUOTE or (text[at] < _SPACE and text[at] != _TAB):
                    return -1, 0, 0, 0
                is_visible |= _SPACE < text[at] < 127
                is_number = False
                at += 1

            value = np.nan
            if is_number and not as_text[column] and abs(power) <= _LARGEST_POWER:
                if digits <= _EXACT_INTEGERS and abs(power) <= _EXACT_POWER:  # One rounding.
                    scale = powers[_LARGEST_POWER + abs(power), 0]
                    value = float(digits) / scale if power < 0 else float(digits) * scale
                else:
                    k = _LARGEST_POWER + power
                    value = _nearest(digits, powers[k, 0], powers[k, 1])
            if np.isnan(value):
                if column == 0 and text[start] == _HASH:
                    return -1, 0, 0, 0
                for k in range(start, at):
                    others[n_bytes + k - start] = text[k]
                n_bytes += at - start + 1
                others[n_bytes - 1] = 0
                places[n_others] = row * width + column
                n_others += 1
                kind = OTHER
            values[column, row], kinds[column, row] = -value if negative else value, kind

            if quoted and text[at] != _QUOTE:
                return -1, 0, 0, 0
            at += quoted
            at += column == width - 1 and text[at] == _CR
            if text[at] != (_LF if column == width - 1 else sep):
                return -1, 0, 0, 0
            at += 1
        if not is_visible:
            return -1, 0, 0, 0
        lines[row] = line
        row += 1
        line += 1
    return row, line, n_others, n_bytes
