"""Awkward names, read back from each format by a reader of that format."""

import csv
import io
import shutil
import subprocess
import unicodedata
from html.parser import HTMLParser

import pytest

from panelhet.report.comparison import compare
from panelhet.report.summary import summary, summary2
from tests.report.fakes import AWKWARD, Fake, awkward_fit, ten_fits

TABLES = {
    "summary": lambda: summary(awkward_fit(), title="<b> & 5%_"),
    "summary2": lambda: summary2(awkward_fit(), title="<b> & 5%_"),
    "part": lambda: summary(awkward_fit()).tables[1],
    "comparison": lambda: compare({"=<b>|_": awkward_fit()}, caption="<b> & 5%_", stars=True),
}
each_table = pytest.mark.parametrize("make", TABLES.values(), ids=TABLES)
needs_latex = pytest.mark.skipif(
    not (shutil.which("pdflatex") and shutil.which("pdftotext")), reason="needs pdflatex"
)


class Page(HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.tags, self.texts = set(), set()
        self.feed(source)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)

    def handle_data(self, data):
        self.texts.add(data)


def compiled(folder, body, packages="booktabs,graphicx"):
    """Return the text of the PDF and the log."""
    source = rf"\documentclass{{article}}\usepackage{{{packages}}}\begin{{document}}"
    (folder / "table.tex").write_text(f"{source}\n{body}\\end{{document}}", encoding="utf-8")
    run = {"cwd": folder, "capture_output": True, "encoding": "utf-8", "errors": "replace"}
    latex = subprocess.run(["pdflatex", "-interaction=nonstopmode", "table.tex"], **run)
    assert latex.returncode == 0, latex.stdout
    text = subprocess.run(["pdftotext", "-layout", "table.pdf", "-"], **run).stdout
    return unicodedata.normalize("NFKC", text), latex.stdout


@each_table
def test_text(make):
    lines = make().as_text().splitlines()
    assert all(any(line.startswith(name + "  ") for line in lines) for name in AWKWARD)


@each_table
def test_html(make):
    page = Page(make()._repr_html_())
    assert set(AWKWARD) <= page.texts
    assert "b" not in page.tags


@each_table
def test_csv(make):
    rows = list(csv.reader(io.StringIO(make().as_csv())))
    assert len({len(row) for row in rows}) == 1
    assert set(AWKWARD) <= {row[0].removeprefix("'") for row in rows}
    assert not [cell for row in rows for cell in row if cell.startswith(("=", "+", "-", "@"))]


def test_csv_numbers_read_as_numbers():
    rows = list(csv.reader(io.StringIO(compare({"A": Fake()}).as_csv())))
    assert rows[1:3] == [["inventory", "estimate", "-0.387"], ["inventory", "std_error", "0.041"]]
    assert ["Observations", "", "7986"] in rows


def test_markdown():
    reader = pytest.importorskip("markdown_it").MarkdownIt().enable(["table", "strikethrough"])
    notes = ["1. no list", "- nor this", "# no heading", "> no quote", "---", "[a](b) `c` &amp;"]
    table = compare({"=<b>|_": awkward_fit()}, caption="*A*", stars=True, notes=notes)
    page = Page(reader.render(table.as_markdown()))
    assert {*AWKWARD, *notes, "=<b>|_", "*A*", "1.500***"} <= page.texts
    assert page.tags == {"p", "strong", "table", "thead", "tbody", "tr", "th", "td"}


def test_line_breaks_in_names_do_not_break_rows():
    assert "| a b " in compare({"A": Fake({"a\n\tb": (1, 1)})}).as_markdown()


@needs_latex
@each_table
def test_latex(make, tmp_path):
    text, log = compiled(tmp_path, make().as_latex(), packages="booktabs")
    assert "Overfull \\hbox" not in log
    # The default fonts draw the other names' underscores, dollars and accents from pieces.
    names = ["<b>", "& 50%", "=1+1", "a|b", "C(g)[T.1]", "[first]", "*star*", "back\\slash", "a--b"]
    for name in [*names, "β", "café"]:
        assert name in text


@needs_latex
def test_latex_takes_all_of_ascii_latin_and_greek(tmp_path):
    codes = [*range(33, 127), *range(161, 384), *range(0x391, 0x3A2), *range(0x3A3, 0x3CF)]
    in_no_standard_font = "ĦħĸĿŀŉŦŧſ"
    letters = "".join(chr(code) for code in codes if chr(code) not in in_no_standard_font)
    letters += "ễșx²H₂€≤“”–"
    notes = [letters[start : start + 20] for start in range(0, len(letters), 20)]
    text, _ = compiled(tmp_path, compare([Fake()], notes=notes).as_latex())
    assert "ABCDEFGH" in text


@needs_latex
def test_large_latex_tables_fit_the_page(tmp_path):
    tall = Fake({f"{'WIDE_' * 9}{n}": (-3e-9, 1e-9) for n in range(60)})
    tables = [
        compare(ten_fits(), stars=True, caption="Ten", label="tab:ten_fits"),
        compare(ten_fits(), intervals=True),
        compare(ten_fits(), width=200),
        summary(tall),
    ]
    text, log = compiled(tmp_path, "\\clearpage\n".join(table.as_latex() for table in tables))
    assert "Overfull" not in log
    assert "too large" not in log
    assert text.count("CCE") == 3
