"""Tables of text cells, in no particular format, and how to fit them to a width."""

import re
import textwrap
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from panelhet.report.tables.digits import Number
from panelhet.report.tables.escape import one_line

PAGE_WIDTH = 100  # characters in a line of a summary, and by default of a comparison
NARROWEST_PAGE = 60  # room for the widest label and one column of a comparison
_GAP = 2  # characters between columns
_NARROWEST = 12  # text is not wrapped more tightly than this

Row = list[str]


@dataclass
class Block:
    """Rows that share their columns."""

    header: list[Row]
    sections: list[list[Row]]  # a rule separates each from the next
    align: str  # "l", "c" or "r" for each column

    def __post_init__(self) -> None:
        self.header = _clean(self.header)
        self.sections = [_clean(section) for section in self.sections if section]

    @property
    def parts(self) -> list[list[Row]]:
        """The header, if there is one, and then the sections."""
        return [self.header, *self.sections] if self.header else self.sections

    @property
    def columns(self) -> list[list[str]]:
        """The cells of each column, from the top."""
        return [[row[j] for part in self.parts for row in part] for j in range(len(self.align))]

    @property
    def widths(self) -> list[int]:
        """The characters that each column needs."""
        return [_column_width(column) for column in self.columns]

    @property
    def gaps(self) -> list[int]:
        """The spaces before each column: more where a second column of labels begins."""
        return [0] + [2 * _GAP if align == "l" else _GAP for align in self.align[1:]]

    @property
    def width(self) -> int:
        """The characters that a row needs."""
        return sum(self.widths) + sum(self.gaps)

    def wrapped(self, limits: Sequence[int]) -> "Block":
        """Continue text that is longer than its column's limit on rows of its own."""
        header = [line for row in self.header for line in _wrap(row, limits, n_above=len(row))]
        sections = [
            [line for row in section for line in _wrap(row, limits, n_above=1)]
            for section in self.sections
        ]
        return Block(header, sections, self.align)

    def fitted(self, width: int) -> "Block":
        """Wrap the widest columns of text until a row takes at most ``width`` characters."""
        limits = self.widths
        floors = [
            max(_NARROWEST, _column_width([cell for cell in column if isinstance(cell, Number)]))
            for column in self.columns
        ]
        for _ in range(self.width - width):
            loose = [j for j, limit in enumerate(limits) if limit > floors[j]]
            if loose:
                limits[max(loose, key=limits.__getitem__)] -= 1
        return self.wrapped(limits)


@dataclass
class Table:
    """Blocks that stand one above another, with a title and notes."""

    blocks: list[Block]
    title: str | None = None
    notes: Sequence[str] = ()

    def __post_init__(self) -> None:
        self.title = one_line(self.title) if self.title else None
        self.notes = [one_line(note) for note in self.notes]


def text_width(text: str) -> int:
    """Return the columns that ``text`` takes in a terminal."""
    if text.isascii():
        return len(text)
    return sum(
        2 if unicodedata.east_asian_width(character) in "WF" else 1
        for character in text
        if not unicodedata.combining(character)
    )


def overhangs(column: Iterable[str]) -> list[int]:
    """Return the spaces after each cell that line up last digits, past brackets and stars."""
    tails = [
        len(cell) - len(re.sub(r"[)\]*]+$", "", cell)) if isinstance(cell, Number) else 0
        for cell in column
    ]
    longest = max(tails, default=0)
    return [longest - tail for tail in tails]


def _column_width(column: Sequence[str]) -> int:
    return max(
        (
            len(cell) + spaces if isinstance(cell, Number) else text_width(cell)
            for cell, spaces in zip(column, overhangs(column), strict=True)
        ),
        default=0,
    )


def _clean(rows: Iterable[Iterable[object]]) -> list[Row]:
    return [[one_line(cell) for cell in row] for row in rows]


def _wrap(row: Row, limits: Sequence[int], n_above: int) -> list[Row]:
    """Split a row. Its first ``n_above`` cells grow upwards and the others downwards.

    A long name thus ends beside its estimate, and the standard error stays right below that.
    """
    cells = [
        [cell]
        if isinstance(cell, Number) or text_width(cell) <= limit
        else textwrap.wrap(cell, max(limit * len(cell) // text_width(cell), 1))
        for cell, limit in zip(row, limits, strict=True)
    ]
    above = max(len(lines) - 1 for lines in cells[:n_above])
    below = max((len(lines) - 1 for lines in cells[n_above:]), default=0)
    padded = [
        [""] * (above + 1 - len(lines)) + lines + [""] * below
        if j < n_above
        else [""] * above + lines + [""] * (below + 1 - len(lines))
        for j, lines in enumerate(cells)
    ]
    return [list(line) for line in zip(*padded, strict=True)]
