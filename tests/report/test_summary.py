import pickle
import re
import shutil
import subprocess
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from aqr._report.summary import Summary, Table, format_p, join_names
from aqr._report.words import display_width, shorten, wrap

AWKWARD = [
    "$a$_b",
    "<script>x</script>",
    "a|b",
    "&amp; 5% #1",
    r"{\input x}",
    "~~a~~^2",
    "*a* _b_ `c`",
    "[a](b)",
    "1. one",
    "- dash",
    "a--b",
    "τ ≤ λ²",
]


def everywhere(name):
    columns = pd.MultiIndex.from_tuples([(name, name)])
    frame = pd.DataFrame([[name]] * 2, pd.Index([name] * 2, name=name), columns)
    return Summary(name, [(name, name)], [Table(frame, name, marked=[1])], [name], call=name)


def body(frame, **options):
    """The words in each row of a table's text."""
    lines = str(Summary("", tables=[Table(frame, **options)])).splitlines()
    return [line.split() for line in lines[-1 - len(frame) : -1]]


class Parsed(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.pieces = set(), []
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)

    def handle_data(self, data):
        self.pieces.append(data)


def paper_table():
    return pd.DataFrame(
        np.arange(48).reshape(4, 12) + 0.125,
        pd.MultiIndex.from_product([["Ex1", "Ex2"], ["AQFS", "QaSIS"]], names=["design", "method"]),
        pd.MultiIndex.from_product([[0.2, 0.3, 0.5], list("abcd")], names=["tau", None]),
    )


def test_text_layout():
    frame = pd.DataFrame(
        {"term": ["lwt", "race"], "score": [120.34, 5.0], "p": [1e-5, np.nan]},
        pd.Index([1, 2], name="step"),
    )
    table = Table(frame, "Path", {"p": format_p}, marked=[1])
    summary = Summary("Fit", [("n", 189), ("tau", 0.3), ("p", 8)], [table], ["Look."], "aqfs()")
    assert repr(summary).splitlines() == [
        "Fit",
        "=" * 80,
        "Call: aqfs()",
        "",
        "n:" + "189".rjust(36) + "    p:" + "8".rjust(36),
        "tau:" + "0.3".rjust(34),
        "",
        "Path",
        "---------------------------",
        "  step  term  score       p",
        "---------------------------",
        "     1  lwt   120.3  <0.001",
        "*    2  race    5.0",
        "---------------------------",
        "",
        "- Look.",
    ]
    assert str(pickle.loads(pickle.dumps(summary))) == summary.as_text()


@pytest.mark.parametrize("scale", [1e-300, 1e-6, 1e-3, 1, 1e3, 1e6, 1e9, 1e300])
def test_any_scale_keeps_its_digits(scale):
    values = np.array([1.23456, -7.65432, 3.14159]) * scale
    cells = [row[1] for row in body(pd.DataFrame({"y": values}))]
    np.testing.assert_allclose([float(cell) for cell in cells], values, rtol=5e-4)
    assert max(map(len, cells)) <= 11
    assert len({len(cell.partition(".")[2]) for cell in cells}) == 1


def test_small_value_beside_a_large_one_is_not_zero():
    assert body(pd.DataFrame({"b": [2945.2, 1.2e-5]}))[1] == ["1", "1.2e-05"]


def test_missing_and_mixed_cells():
    frame = pd.DataFrame(
        {
            "count": [3, np.nan],
            "nullable": pd.array([1, None], dtype="Int64"),
            "mixed": [0.5, "none"],
            "flag": [True, False],
            "edge": [-np.inf, -0.0],
        }
    )
    assert body(frame, formats={"count": "d", "mixed": ".2f"}) == [
        ["0", "3", "1", "0.50", "yes", "-inf"],
        ["1", "none", "no", "0"],
    ]


def test_wide_table_is_split_between_groups():
    frame = paper_table()
    summary = Summary("", tables=[Table(frame, formats=dict.fromkeys("abcd", ".3f"))])
    text = str(summary)
    assert max(map(len, text.splitlines())) <= 80
    assert sorted(map(float, re.findall(r"\d+\.125", text))) == sorted(frame.to_numpy().ravel())
    assert [text.count(word) for word in ("tau = 0.3", "Ex1", "QaSIS")] == [1, 2, 4]
    assert summary.as_html().count('colspan="4"') == 3
    assert r"\cmidrule(lr){7-10}" in summary.as_latex()
    assert "tau = 0.5: d" in summary.as_markdown()


def test_long_names_are_wrapped_whole():
    names = ["p" * 60 + digit + "q" * 60 for digit in "12"]
    text = str(Summary("", tables=[Table(pd.DataFrame({"": [np.nan] * 2}, names))]))
    assert max(map(len, text.splitlines())) <= 80
    assert "".join(names) in "".join(text.split())


def test_wide_characters_align():
    frame = pd.DataFrame({"x": [1, 2, 3]}, ["遺伝子", "abcdef", "e\u0301"])
    lines = str(Summary("", tables=[Table(frame)])).splitlines()
    assert lines[-4:-1] == ["遺伝子  1", "abcdef  2", "e\u0301       3"]


@pytest.mark.parametrize("method", ["as_text", "as_html", "as_latex", "as_markdown"])
def test_control_characters_are_spelt_out(method):
    output = getattr(everywhere("a\x1b[2J\r\nb\u202e\x07"), method)()
    assert output.replace("\n", "").isprintable()
    assert "x1b" in output


@pytest.mark.parametrize("method", ["as_text", "as_html", "as_latex", "as_markdown"])
def test_empty_tables(method):
    frames = [pd.DataFrame(), paper_table().iloc[:0], paper_table().iloc[:, :0]]
    assert "QaSIS" in getattr(Summary("", tables=[Table(frame) for frame in frames]), method)()


@pytest.mark.parametrize("name", AWKWARD)
def test_names_stay_text_in_html(name):
    parsed = Parsed(everywhere(name)._repr_html_())
    assert parsed.tags <= {"div", "span", "table", "thead", "tbody", "tr", "th", "td"}
    assert "".join(parsed.pieces).count(name) == 13
    assert all(piece == "$" for piece in parsed.pieces if "$" in piece)


@pytest.mark.parametrize("name", AWKWARD)
def test_names_stay_text_in_markdown(name):
    parser = pytest.importorskip("markdown_it").MarkdownIt().enable(["table", "strikethrough"])
    parsed = Parsed(parser.render(everywhere(name).as_markdown()))
    assert "table" in parsed.tags
    assert "".join(parsed.pieces).count(name) == 13


def test_latex_escapes():
    assert Summary("", notes=[r"$_&%#{}\~^<|[*--τ"]).as_latex() == (
        r"\noindent \$\_\&\%\#\{\}\textbackslash{}\textasciitilde{}\textasciicircum{}"
        r"\textless{}\textbar{}{[}{*}-{}-\ensuremath{\tau}" + "\n"
    )


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_latex_compiles(tmp_path):
    summaries = [*map(everywhere, AWKWARD), Summary("", tables=[Table(-paper_table())])]
    (tmp_path / "a.tex").write_text(
        "\\documentclass{article}\\usepackage{booktabs}\\begin{document}\n"
        + "\n".join(summary.as_latex() for summary in summaries)
        + "\\end{document}",
        encoding="utf-8",
    )
    command = ["pdflatex", "-interaction=nonstopmode", "-draftmode", "a.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, timeout=120)
    assert done.returncode == 0, done.stdout[-2000:]


@given(st.text("ab_ 遺,:", max_size=60), st.integers(2, 20))
def test_wrapping_loses_nothing(text, width):
    lines = wrap(text, width)
    assert "".join(lines).replace(" ", "") == text.replace(" ", "")
    assert max(map(display_width, lines)) <= width


@given(st.lists(st.text("ab", max_size=8), unique=True))
def test_shortened_names_stay_distinct(middles):
    names = ["p" * 30 + middle + "q" * 30 for middle in middles]
    assert len(set(shorten(names, 16))) == len(names)


def test_shortening_keeps_the_part_that_differs():
    short = shorten(["p" * 30 + digit + "q" * 30 for digit in "12"], 16)
    assert short == ["ppppp…pp1qqqqqq…", "ppppp…pp2qqqqqq…"]


def test_format_p():
    values = [0, 0.00099, 0.001, 0.0341, 0.9996, 1, np.nan]
    assert list(map(format_p, values)) == ["<0.001", "<0.001", "0.001", "0.034", "1", "1", ""]


def test_join_names():
    assert [join_names("abc"[:count]) for count in range(4)] == ["", "a", "a and b", "a, b and c"]
    assert join_names(range(14), limit=2) == "0, 1 and 12 more"
