"""Whatever the file, the reader gives the right frame or one of the package's errors."""

import contextlib
import csv
import io
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from aqr import AqrWarning, DataError, read_data

WORDS = st.text("bcdž ,;|\t\"'\n#", max_size=5).map(lambda middle: f"w{middle}z")
NUMBERS = st.one_of(
    st.floats(allow_infinity=False),
    st.integers(-(10**7), 10**7).map(float),
    st.integers(-(10**5), 10**5).map(lambda i: i / 1000),
)


@st.composite
def tables(draw):
    rows = draw(st.integers(1, 6))
    names = draw(st.lists(WORDS, min_size=1, max_size=5, unique=True))
    table = {
        name: draw(st.lists(draw(st.sampled_from([NUMBERS, WORDS])), min_size=rows, max_size=rows))
        for name in names
    }
    return {"y": [float(i) for i in range(rows)], **table}


@st.composite
def saved_tables(draw):
    """A table, its file, and the options that describe the file."""
    table = draw(tables())
    sep, decimal = draw(st.sampled_from(",;\t|")), draw(st.sampled_from(".,"))
    # A thousands point is only ever guessed in a file with semicolons.
    group = draw(st.sampled_from(["", " ", "," if decimal == "." else "." * (sep == ";")]))
    missing = draw(st.sampled_from(["", "NA", ".", "#N/A"]))

    def spell(cell):
        if isinstance(cell, str):
            return cell
        marks = str.maketrans({",": group, ".": decimal})
        return missing if np.isnan(cell) else f"{cell:,}".removesuffix(".0").translate(marks)

    out = io.StringIO()
    quoting = draw(st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]))
    ending = draw(st.sampled_from(["\n", "\r\n"]))
    writer = csv.writer(out, delimiter=sep, quoting=quoting, lineterminator=ending)
    padding = [""] * draw(st.integers(0, 2))
    writer.writerows(draw(st.sampled_from([[], [["Title"], []], [["Title"] + [""] * len(table)]])))
    writer.writerow([*table, *padding])
    writer.writerows([*map(spell, row), *padding] for row in zip(*table.values(), strict=True))
    encoding = draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]))
    return table, out.getvalue().encode(encoding), {"sep": sep, "decimal": decimal}


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    return tmp_path_factory.mktemp("properties") / "table.csv"


@settings(max_examples=200)
@given(saved=saved_tables())
def test_a_saved_table_is_read_right_or_refused(file, saved):
    table, content, options = saved
    file.write_bytes(content)
    expected = pd.DataFrame(table)
    pd.testing.assert_frame_equal(read_data(file, **options), expected, check_exact=True)
    with contextlib.suppress(DataError):
        pd.testing.assert_frame_equal(read_data(file), expected, check_exact=True)


PIECES = [
    *(bytes([byte]) for byte in b',,,;\t| ""\n\n\n\r.-#\xe9ab015'),
    *(b"NA", b"1,234", b"2.5", b"Total", b"TRUE", b"2020-01-13", b"sep=;", b"\xff\xfe", b"1e999"),
    *(b"\xc2\xa0", b"\xe2\x80\x83", b"\x0c", b"9" * 20),
]


@settings(max_examples=500)
@given(
    content=st.lists(st.sampled_from(PIECES), max_size=30).map(b"".join),
    transpose=st.booleans(),
    header=st.sampled_from([None, None, True, False]),
    sep=st.sampled_from([None, None, ",", " ", "\t"]),
)
def test_any_text_gives_a_frame_or_our_error(file, content, transpose, header, sep):
    file.write_bytes(content)
    with contextlib.suppress(DataError), warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", AqrWarning)
        frame = read_data(file, transpose=transpose, header=header, sep=sep)
        assert frame.columns.is_unique
        assert not frame.empty
