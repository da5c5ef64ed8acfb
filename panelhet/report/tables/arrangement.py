"""The rows, blocks and notes of a comparison table."""

import ast
import re
import warnings
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from panelhet.exceptions import OptionError, PanelDataError, show_some
from panelhet.report.tables.blocks import Block, Row, Table
from panelhet.report.tables.columns import Column
from panelhet.report.tables.description import (
    FACT_ORDER,
    HAUSMAN,
    NAMING_FACTS,
    reference_note,
    yes_or_no,
)
from panelhet.report.tables.digits import Number, confidence_level, fixed, scaled, suitable_decimals
from panelhet.report.tables.event_rows import REFERENCE, in_event_order, marked_rows
from panelhet.report.tables.table_options import LONG_RUN, TableOptions

_FAILURE_MARK = "(!)"
_WIDEST_LABEL, _WIDEST_CELL = 32, 24  # longer text is wrapped, where a format has a width

Columns = Mapping[Hashable, Column]
Numbers = dict[str, dict[str, float]]  # by term: estimate, std_error, lower, upper and stars


def all_terms(columns: Columns) -> list[str]:
    """Return the terms of all fits, in order of first appearance or else of event time."""
    terms = dict.fromkeys(term for column in columns.values() for term in column.params.index)
    return in_event_order(terms, (row for column in columns.values() for row in column.event_rows))


def shown_numbers(columns: Columns, options: TableOptions) -> dict[str, pd.DataFrame]:
    """Map each row's label to its numbers: a row for each fit, missing where it lacks the term."""
    by_fit = {name: _coefficients(column, options) for name, column in columns.items()}
    known = all_terms(columns)
    for name, long_run in _long_runs(columns, options)[0].items():
        by_fit[name] |= long_run
        known += [term for term in long_run if term not in known]
    variables = [column.facts.get(label) for column in columns.values() for label in NAMING_FACTS]
    variables += [row.name for column in columns.values() for row in column.event_rows]
    options.check_renamed([*known, *filter(None, variables), *FACT_ORDER])
    shown = {}
    for label, terms in options.shown_terms(known).items():
        rows = []
        for name, numbers in by_fit.items():
            held = [term for term in terms if term in numbers]
            if len(held) > 1:
                raise OptionError(
                    f"rename gives {show_some(held)} the same name, but {name!r} has each of them."
                )
            rows.append(numbers[held[0]] if held else {})
        shown[label] = pd.DataFrame(rows)
    return shown


def _coefficients(column: Column, options: TableOptions) -> Numbers:
    stars = sum(column.pvalues < level for level in options.star_levels)
    frame = column.conf_int(options.alpha)
    return frame.assign(estimate=column.params, std_error=column.bse, stars=stars).to_dict("index")


def _long_runs(
    columns: Columns, options: TableOptions
) -> tuple[dict[Hashable, Numbers], list[str]]:
    """Return the long-run rows of each fit that has any, and their warnings as notes."""
    found, notes, reason = {}, [], "Only fits of panelhet have them."
    for name, column in columns.items():
        if not (options.long_run and column.long_run):
            continue
        try:
            with warnings.catch_warnings(record=True, action="always") as caught:
                frame = column.long_run(alpha=options.alpha)
        except PanelDataError as error:  # as for a fit without lags
            reason = str(error)
            continue
        # Stars follow the intervals, which lose their bounds near a unit root whatever the t ratio.
        with warnings.catch_warnings(action="ignore"):
            intervals = [column.long_run(alpha=level) for level in options.star_levels]
        stars = sum((interval["lower"] > 0) | (interval["upper"] < 0) for interval in intervals)
        found[name] = frame.assign(stars=stars).add_suffix(LONG_RUN, axis="index").to_dict("index")
        notes += [f"{name}: {warning.message}" for warning in caught]
    if options.long_run and not found:
        raise OptionError(f"long_run=True, but no column has such a row. {reason}")
    return found, notes


def column_notes(columns: Columns, given: Sequence[str]) -> list[str]:
    """Return the fits' own notes, each once, and then the given ones.

    A note begins with the names of its columns, unless it concerns them all.
    """
    owners: dict[str, list[str]] = {}
    references = _reference_notes(columns)
    for name, column in columns.items():
        for note in [*references[name], *column.notes]:
            said = rf"(.*, )?{re.escape(str(name))}(, .*)?: {re.escape(note)}"
            if not any(re.fullmatch(said, line) for line in given):
                owners.setdefault(note, []).append(str(name))
    own = [
        note if len(names) == len(columns) else f"{', '.join(names)}: {note}"
        for note, names in sorted(owners.items(), key=lambda item: len(item[1]) < len(columns))
    ]
    everyone = f"{', '.join(map(str, columns))}: " if len(columns) > 1 else ""
    return [*own, *(note.removeprefix(everyone) for note in given)]


def _reference_notes(columns: Columns) -> dict[Hashable, list[str]]:
    """Dummies can share a row even where they are measured against different categories."""
    used: dict[str, set[str]] = {}
    for column in columns.values():
        for factor, category in column.references.items():
            used.setdefault(_variable(factor), set()).add(category)
    return {
        name: [
            reference_note(factor, category)
            for factor, category in column.references.items()
            if len(used[_variable(factor)]) > 1
        ]
        for name, column in columns.items()
    }


def _variable(factor: str) -> str:
    """Return "size" for ``size``, ``C(size)`` and ``C(size, Treatment("low"))`` alike."""
    try:
        expression = ast.parse(factor, mode="eval").body
    except SyntaxError:
        return factor
    match expression:
        case ast.Call(func=ast.Name(id="C"), args=[data, *_]):
            return ast.unparse(data)
    return ast.unparse(expression)


@dataclass(frozen=True)
class Arrangement:
    """The cells of a comparison, each list with an entry for each fit."""

    names: list[str]
    estimates: dict[str, tuple[Row, Row]]  # by term: the estimates, and what goes below them
    printed: dict[str, list[str | None]]  # the rows of terms, as `marked_rows` gives them
    facts: dict[str, Row]
    notes: Sequence[str]
    options: TableOptions
    any_failed: bool

    @classmethod
    def of(
        cls, columns: Columns, options: TableOptions, notes: Sequence[str], numbered: bool
    ) -> "Arrangement":
        """Format the fits. ``numbered`` says that their names do not tell the estimator."""
        failed = any(column.failed for column in columns.values())
        known = [
            {
                **column.facts,
                "Estimator": column.estimator if numbered else None,
                "Converged": yes_or_no(column.converged) if failed else None,
            }
            for column in columns.values()
        ]
        facts = {label: [facts.get(label) or "" for facts in known] for label in FACT_ORDER}
        for label in NAMING_FACTS:
            facts[label] = [options.renamed(cell) for cell in facts[label]]
        cells = {k: _term_cells(v, options) for k, v in shown_numbers(columns, options).items()}
        return cls(
            [f"{name} {_FAILURE_MARK}" if c.failed else str(name) for name, c in columns.items()],
            cells,
            marked_rows(list(cells), [c.event_rows for c in columns.values()], options.renamed),
            options.shown_facts({label: cells for label, cells in facts.items() if any(cells)}),
            [*notes, *_long_runs(columns, options)[1]],
            options,
            failed,
        )

    def whole(self) -> Table:
        """Return one block with every fit and fact, however wide."""
        return self._table([self._block(range(len(self.names)), self.facts)], [])

    def fitted(self) -> Table:
        """Return a table within the width: shared facts go below it, then blocks are stacked."""
        everyone = range(len(self.names))
        block = self._wrapped(everyone, self.facts)
        if block.width <= self.options.width:
            return self._table([block], [])
        shared = {label: cells[0] for label, cells in self.facts.items() if len(set(cells)) == 1}
        rest = {label: cells for label, cells in self.facts.items() if label not in shared}
        for n_blocks in range(1, len(everyone) + 1):
            shares = np.array_split(everyone, n_blocks)
            blocks = [self._wrapped(fits.tolist(), rest) for fits in shares]
            if max(block.width for block in blocks) <= self.options.width:
                break
        footer = " ".join(f"{label}: {cell}." for label, cell in shared.items())
        blocks = [block.fitted(self.options.width) for block in blocks]
        return self._table(blocks, [footer] if shared else [])

    def labelled_rows(self) -> list[Row]:
        """Return rows that each begin with a term or fact and the name of a statistic."""
        below = "interval" if self.options.intervals else "std_error"
        rows = []
        for term, (estimates, uncertainty) in self.estimates.items():
            rows += [[term, "estimate", *estimates], [term, below, *uncertainty]]
        return rows + [[label, "", *cells] for label, cells in self.facts.items()]

    def legend(self, parentheses: bool = True) -> list[str]:
        """Return the lines that explain brackets and marks."""
        sentences = []
        if self.options.intervals:
            level = confidence_level(self.options.alpha)
            sentences.append(f"{level} confidence intervals in brackets.")
        elif parentheses:
            sentences.append("Standard errors in parentheses.")
        if self.options.star_levels:
            levels = enumerate(self.options.star_levels, start=1)
            sentences.append(", ".join(f"{'*' * n} p<{level:g}" for n, level in levels) + ".")
        if self.options.renamed(HAUSMAN) in self.facts:
            sentences.append("Hausman tests are against two-way effects.")
        if self.any_failed:
            sentences.append(f"{_FAILURE_MARK} The solver did not converge.")
        return sentences

    def _table(self, blocks: list[Block], footer: list[str]) -> Table:
        return Table(blocks, self.options.caption, [*footer, *self.legend(), *self.notes])

    def _wrapped(self, fits: Sequence[int], facts: dict[str, Row]) -> Block:
        return self._block(fits, facts).wrapped([_WIDEST_LABEL] + [_WIDEST_CELL] * len(fits))

    def _block(self, fits: Sequence[int], facts: dict[str, Row]) -> Block:
        def rows(*labelled: tuple[str, Row]) -> list[Row]:
            picked = ([label, *(cells[fit] for fit in fits)] for label, cells in labelled)
            return [row for row in picked if any(row[1:])]

        terms = []
        for label, sources in self.printed.items():
            estimates, uncertainty = (
                [
                    self.estimates[term][line][fit] if term in self.estimates else ""
                    for fit, term in enumerate(sources)
                ]
                for line in (0, 1)
            )
            estimates = [
                REFERENCE if s is REFERENCE else e for s, e in zip(sources, estimates, strict=True)
            ]
            terms += rows((label, estimates), ("", uncertainty))
        return Block(rows(("", self.names)), [terms, rows(*facts.items())], "l" + "c" * len(fits))


def _term_cells(numbers: pd.DataFrame, options: TableOptions) -> tuple[Row, Row]:
    decimals = suitable_decimals(numbers["estimate"], numbers["std_error"])

    def show(value: float) -> str:
        return scaled(value, decimals) if options.digits is None else fixed(value, options.digits)

    estimates: Row = []
    below: Row = []
    for fit in numbers.itertuples():
        interval = f"[{show(fit.lower)}, {show(fit.upper)}]"
        uncertainty = interval if options.intervals else f"({show(fit.std_error)})"
        absent = np.isnan(fit.estimate)
        estimates.append("" if absent else Number(show(fit.estimate) + "*" * int(fit.stars)))
        below.append("" if absent else Number(uncertainty))
    return estimates, below
