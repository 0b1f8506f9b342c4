"""birthwt, saved in the ways that people save it, reads back as the same frame."""

import bz2
import csv
import gzip
import io
import lzma
import zipfile

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from aqr import AqrWarning, aqfs, read_data
from aqr.datasets import load_birthwt

pytestmark = pytest.mark.filterwarnings("error")

BIRTHS = load_birthwt().assign(kg=lambda births: (births["lwt"] * 0.4536).round(2))
EXPECTED = BIRTHS.astype(dict.fromkeys(BIRTHS.columns.drop("race"), float))


def summary(data):
    return str(aqfs("bwt ~ .", data, 0.3))


def text(frame=BIRTHS, **options):
    return frame.to_csv(**{"index": False, "lineterminator": "\n", **options})


def grouped(mark, **options):
    return text(BIRTHS.assign(bwt=[f"{g:,}".replace(",", mark) for g in BIRTHS["bwt"]]), **options)


def from_r(sep, short_header, **options):
    frame = BIRTHS.set_axis([str(i + 1) for i in range(len(BIRTHS))])
    saved = text(frame, index=True, sep=sep, quoting=csv.QUOTE_NONNUMERIC, **options)
    return saved[3:] if short_header else saved


def zipped(content):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("data/births.csv", content)
        archive.writestr("__MACOSX/data/._births.csv", "resource fork")
    return buffer.getvalue()


SAVED = {
    "plain": text(),
    "tabs": text(sep="\t"),
    "bars": text(sep="|"),
    "aligned": BIRTHS.to_string(index=False),
    "gzip": gzip.compress(text().encode()),
    "gzip twice": gzip.compress(gzip.compress(text().encode())),
    "bzip2": bz2.compress(text().encode()),
    "xz": lzma.compress(text(sep="\t").encode()),
    "zip": zipped(text()),
    "byte-order mark": text(quoting=csv.QUOTE_ALL).encode("utf-8-sig"),
    "utf-16": text(sep="\t").encode("utf-16"),
    "utf-16 without a mark": text().encode("utf-16-be"),
    "utf-32": text().encode("utf-32"),
    "windows line ends": text(lineterminator="\r\n"),
    "mac line ends": text(lineterminator="\r"),
    "decimal commas": text(sep=";", decimal=","),
    "decimal commas and tabs": text(sep="\t", decimal=","),
    "quoted decimal commas": text(decimal=","),
    "thousands commas": grouped(","),
    "thousands points": grouped(".", sep=";", decimal=","),
    "thousands spaces": grouped("\xa0", sep=";", decimal=","),
    "thousands apostrophes": grouped("'", sep=";"),
    "spaces": text().replace(",", " , "),
    "spaces around quotes": text(quoting=csv.QUOTE_ALL).replace(",", " , "),
    "title": "Births at Baystate\n\n" + text(),
    "title with commas": "Births, Springfield, 1986\nBy us, today\n" + text(sep=";", decimal=","),
    "padded title": "Births,,,,,,,,,\n,,,,,,,,,\n" + text(),
    "export details": "Exported by,lab\nDate,1986-12-31\n\n" + text(),
    "comments": "# a, b, c, d, e, f, g, h\n" * 150 + text(),
    "excel's hint": "sep=;\n" + text(sep=";"),
    "empty rows": text().replace("\n", "\n\n,,,,,,,,,\n  \n"),
    "empty columns": text().replace("\n", ",,,\n"),
    "empty first columns": "".join(",," + line for line in text().splitlines(keepends=True)),
    "separator after data only": text().replace("\n", ",\n").replace(",\n", "\n", 1),
    "separator after header only": text().replace("\n", ",\n", 1),
    "pandas' index": text(index=True),
    "write.csv": from_r(",", False),
    "write.csv2": from_r(";", False, decimal=","),
    "write.table": from_r(" ", True),
    "write.table with tabs": from_r("\t", True),
    "write.table with decimal commas": from_r(" ", True, decimal=","),
}


@pytest.fixture
def file(tmp_path):
    return tmp_path / "births.dat"


@pytest.mark.parametrize("way", SAVED)
def test_same_frame_and_summary(way, file):
    content = SAVED[way]
    file.write_bytes(content if isinstance(content, bytes) else content.encode())
    labels = EXPECTED.index + way.startswith("write.")  # R numbers its rows from 1.
    assert_frame_equal(read_data(file), EXPECTED.set_axis(labels), check_exact=True)
    assert summary(file) == summary(BIRTHS)


@pytest.mark.parametrize("spelling", ["", "NA", "n/a", ".", "#N/A", "null", " NULL ", "NaN"])
@pytest.mark.parametrize("options", [{}, {"sep": ";", "decimal": ","}])
def test_spellings_of_missing(spelling, options, file):
    holed = EXPECTED.copy()
    holed.loc[[0, 7], ["age", "race", "kg"]] = np.nan
    file.write_text(text(holed, na_rep=spelling, **options))
    assert_frame_equal(read_data(file), holed, check_exact=True)
    assert summary(file) == summary(holed)


def test_code_pages(file):
    names = {"kg": "váha", "age": "věk"}
    file.write_bytes(text(BIRTHS.rename(columns=names)).encode("cp1250"))
    assert_frame_equal(read_data(file, encoding="cp1250"), EXPECTED.rename(columns=names))
    with pytest.warns(AqrWarning, match="vìk.*encoding="):
        assert "váha" in read_data(file)


@pytest.mark.parametrize("options", [{}, {"sep": ";", "decimal": ","}, {"index_label": "gene"}])
def test_variables_in_rows(options, file):
    samples = [f"s{i}" for i in range(len(BIRTHS))]
    mark = options.get("decimal", ".")
    frame = BIRTHS.assign(kg=[str(kg).replace(".", mark) for kg in BIRTHS["kg"]]).set_axis(samples)
    file.write_text(text(frame.T, index=True, **options))
    assert_frame_equal(read_data(file, transpose=True), EXPECTED.set_axis(samples))
    assert summary(read_data(file, transpose=True)) == summary(BIRTHS)


def test_excel(tmp_path):
    pytest.importorskip("openpyxl")
    file = tmp_path / "births.xlsx"
    with pd.ExcelWriter(file) as workbook:
        pd.DataFrame({"Read me": ["From MASS"]}).to_excel(workbook, sheet_name="Notes", index=False)
        BIRTHS.to_excel(workbook, sheet_name="Data", index=False, startrow=3, startcol=1)
        workbook.sheets["Data"]["A1"] = "Births at Baystate"
    for options in ({}, {"sheet": "Data"}, {"sheet": 1}, {"decimal": ","}, {"skip": 3}):
        assert_frame_equal(read_data(file, **options), EXPECTED, check_exact=True)
    assert summary(file) == summary(BIRTHS)


def test_parquet(file):
    pytest.importorskip("pyarrow")
    BIRTHS.to_parquet(file)
    assert_frame_equal(read_data(file), BIRTHS, check_exact=True)
    assert summary(file) == summary(BIRTHS)
    pd.DataFrame({"gene": ["a", "b"], "note": "x", "s1": [1, 2], "s2": [3.5, 4]}).to_parquet(file)
    with pytest.warns(AqrWarning, match="'note'"):
        frame = read_data(file, transpose=True)
    assert frame.to_dict("index") == {"s1": {"a": 1, "b": 2}, "s2": {"a": 3.5, "b": 4}}


def test_numbers_are_exact_and_in_one_block(file):
    values = np.random.default_rng(0).normal(size=(30, 5000)) * 10.0 ** np.arange(-15, 15)[:, None]
    frame = pd.DataFrame(values).add_prefix("g")
    frame.insert(100, "group", ["a", "b"] * 15)
    file.write_text(text(frame))
    read = read_data(file)
    assert_frame_equal(read, frame, check_exact=True)
    assert [block.shape for block in read._mgr.blocks if block.dtype == float] == [(5000, 30)]


@pytest.mark.parametrize("name", ["riboflavin.csv.xz", "gse27272_placenta_670genes.csv.xz"])
def test_real_files_match_pandas(name, real_data):
    expected = pd.read_csv(real_data / name)
    assert_frame_equal(read_data(real_data / name), expected, check_dtype=False, rtol=1e-13)
