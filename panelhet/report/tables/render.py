"""A table written as text, LaTeX, HTML, Markdown or CSV."""

import csv
import io
import re
import textwrap
from collections.abc import Sequence

from panelhet.report.tables.blocks import NARROWEST_PAGE, Block, Row, Table, overhangs, text_width
from panelhet.report.tables.escape import to_csv, to_html, to_latex, to_markdown

_HTML_ALIGN = {"l": "left", "c": "center", "r": "right"}


def as_text(table: Table, least_width: int = 0) -> str:
    """Write for a terminal, with every block stretched to one width."""
    width = max(least_width, *(block.width for block in table.blocks))
    note_width = max(width, NARROWEST_PAGE)
    lines = [line.center(width) for line in textwrap.wrap(table.title or "", note_width)]
    for block in table.blocks:
        lines += ["=" * width, *_text_block(block, width)]
    lines.append("=" * width)
    for note in table.notes:
        lines += _text_note(note, note_width)
    return "\n".join(line.rstrip() for line in lines)


def _text_note(note: str, width: int) -> list[str]:
    """Wrap a note, keeping a short sentence such as "Clustered by: state." on one line."""
    sentences = re.split(r"(?<=\.) ", note)
    tied = " ".join(s.replace(" ", "\0") if len(s) <= width / 2 else s for s in sentences)
    lines = textwrap.wrap(tied, width, subsequent_indent="  ", break_on_hyphens=False)
    return [line.replace("\0", " ") for line in lines]


def _text_block(block: Block, width: int) -> list[str]:
    # Spare room goes before the columns of values, in equal shares.
    widths = block.widths
    values = [j for j, align in enumerate(block.align) if align != "l"]
    for share in range(width - block.width if values else 0):
        widths[values[share % len(values)]] += 1
    columns = map(_pad, block.columns, widths, block.align)
    template = "".join(" " * gap + "{}" for gap in block.gaps)
    rows = (template.format(*row) for row in zip(*columns, strict=True))
    lines = []
    for part in block.parts:
        lines += ["-" * width, *(next(rows) for _ in part)]
    return lines[1:]


def _pad(column: Sequence[str], width: int, align: str) -> list[str]:
    padded = []
    for cell, overhang in zip(column, overhangs(column), strict=True):
        room = width - text_width(cell)
        after = room if align == "l" else min(overhang, room)
        padded.append(" " * (room - after) + cell + " " * after)
    return padded


def as_latex(table: Table, floating: bool = False, label: str | None = None) -> str:
    """Write with booktabs rules. With graphicx, a table too large for the page shrinks to fit."""
    title = to_latex(table.title or "")
    lines = [r"% Needs \usepackage{booktabs}. With \usepackage{graphicx} it shrinks to fit."]
    if floating:
        lines += [r"\begin{table}[htbp]", r"\centering", rf"\caption{{{title}}}"]
        lines += [rf"\label{{{label}}}", r"\smallskip"] if label else [r"\smallskip"]
    else:
        lines.append(r"\begin{center}")
        lines += [rf"\textbf{{{title}}}\par\nopagebreak\smallskip"] if title else []
    lines += [
        r"\small\setlength{\tabcolsep}{4.5pt}",
        r"\sbox0{%",
        latex_tabular(table.blocks) + "}",
    ]
    if table.notes:  # in the same box, so that they take the table's width and shrink with it
        lines += [
            r"\sbox0{\parbox{\wd0}{\usebox0\par\smallskip\footnotesize\raggedright",
            "\\par\n".join(map(to_latex, table.notes)) + "}}",
        ]
    # Half of the box stands above the baseline, so .45 leaves a tenth of the page for the title.
    lines += [
        r"\ifdefined\resizebox",
        r"  \ifdim\wd0>\linewidth \sbox0{\resizebox{\linewidth}{!}{\usebox0}}\fi",
        r"  \ifdim\ht0>.45\textheight \sbox0{\resizebox{!}{.45\textheight}{\usebox0}}\fi",
        r"\fi",
        r"\usebox0",
    ]
    lines.append(r"\end{table}" if floating else r"\end{center}")
    return "\n".join(lines) + "\n"


def latex_tabular(blocks: Sequence[Block]) -> str:
    """Write the blocks alone, as one box."""
    if len(blocks) == 1:
        rows = [r"\toprule", *_latex_rows(blocks[0]), r"\bottomrule"]
        return "\n".join([rf"\begin{{tabular}}{{{blocks[0].align}}}", *rows, r"\end{tabular}"])
    # Blocks with different columns are stretched to one width, reckoned from their text.
    ems = max(sum(max(map(_ems, column)) + 1 for column in block.columns) for block in blocks)
    lines = [r"\begin{tabular}{@{}c@{}}", r"\toprule"]
    for block in blocks:
        columns = block.align[0] + r"@{\hspace{2\tabcolsep}\extracolsep{\fill}}" + block.align[1:]
        lines += [rf"\begin{{tabular*}}{{{ems:.0f}em}}{{{columns}}}", *_latex_rows(block)]
        lines += [r"\end{tabular*} \\", r"\midrule[\heavyrulewidth]"]
    return "\n".join([*lines[:-1], r"\bottomrule", r"\end{tabular}"])


def _ems(cell: str) -> float:
    """Return a generous estimate of the printed width of a cell."""
    wide, narrow = (len(re.findall(kind, cell)) for kind in (r"[A-Zmw%&<>=+@#-]", r"[fijlrt.,() ]"))
    return 0.54 * text_width(cell) + 0.3 * wide - 0.18 * narrow


def _latex_rows(block: Block) -> list[str]:
    lines = []
    for part in block.parts:
        lines += [r"\midrule", *(" & ".join(map(to_latex, row)) + r" \\" for row in part)]
    return lines[1:]


def as_html(table: Table) -> str:
    """Write with inline styles only, which notebooks keep and which suit dark themes too."""
    # The classes keep MathJax from typesetting names that hold dollar signs.
    lines = [
        '<div class="panelhet tex2jax_ignore mathjax_ignore" '
        'style="width:fit-content;max-width:100%;overflow-x:auto">'
    ]
    for position, block in enumerate(table.blocks):
        lines.append(_html_block(block, table.title, position == 0))
    # Zero width with a minimum makes the notes wrap at the table's width instead of setting it.
    style = "width:0;min-width:100%;margin:0.3em 0 0;font-size:85%;text-align:left"
    lines += [f'<p style="{style}">{to_html(note)}</p>' for note in table.notes]
    return "\n".join([*lines, "</div>"])


def _html_block(block: Block, title: str | None, first: bool) -> str:
    rules = ("border-top:2px solid;" if first else "") + "border-bottom:2px solid"
    lines = [
        f'<table style="border-collapse:collapse;table-layout:auto;width:100%;margin:0;{rules}">'
    ]
    if title and first:
        style = "caption-side:top;font-weight:bold;padding:0.3em"
        lines.append(f'<caption style="{style}">{to_html(title)}</caption>')
    for position, part in enumerate(block.parts):
        group, tag = ("thead", "th") if part is block.header else ("tbody", "td")
        lines.append(f'<{group} style="border-top:1px solid">' if position else f"<{group}>")
        lines += [_html_row(row, block.align, tag) for row in part]
        lines.append(f"</{group}>")
    return "\n".join([*lines, "</table>"])


def _html_row(row: Row, aligns: str, tag: str) -> str:
    cells = (
        f'<{tag} style="text-align:{_HTML_ALIGN[align]};padding:0.15em 0.6em;white-space:nowrap">'
        f"{to_html(cell)}</{tag}>"
        for cell, align in zip(row, aligns, strict=True)
    )
    return f'<tr style="background:none">{"".join(cells)}</tr>'


def as_markdown(table: Table) -> str:
    """Write pipe tables. Each block must have one header row."""
    paragraphs = [f"**{to_markdown(table.title)}**"] if table.title else []
    for block in table.blocks:
        columns = []
        for column, align in zip(block.columns, block.align, strict=True):
            cells = [to_markdown(cell) for cell in column]
            width = max(3, *map(text_width, cells))
            dashes = "-" * (width - 2)
            rule = {"l": f":{dashes}-", "c": f":{dashes}:", "r": f"-{dashes}:"}[align]
            columns.append(_pad([cells[0], rule, *cells[1:]], width, align))
        paragraphs.append("\n".join(f"| {' | '.join(row)} |" for row in zip(*columns, strict=True)))
    return "\n\n".join([*paragraphs, *map(to_markdown, table.notes)]) + "\n"


def as_csv(table: Table) -> str:
    """Write rows of equal length, with the title and each note in the first cell of a row."""
    rows = [[table.title]] if table.title else []
    rows += [row for block in table.blocks for part in block.parts for row in part]
    rows += [[note] for note in table.notes]
    length = max(map(len, rows))
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(
        [*map(to_csv, row), *[""] * (length - len(row))] for row in rows
    )
    return text.getvalue()
