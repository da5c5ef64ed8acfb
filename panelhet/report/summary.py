"""The summary of one fit, in both of statsmodels' forms."""

from abc import abstractmethod
from collections.abc import Sequence
from itertools import zip_longest
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.iolib import summary as first_form
from statsmodels.iolib import summary2 as second_form
from statsmodels.iolib.table import SimpleTable

from panelhet.exceptions import OptionError
from panelhet.options import check_alpha, check_flag, checked_keywords
from panelhet.report.tables import render
from panelhet.report.tables.blocks import PAGE_WIDTH, Block, Row, Table
from panelhet.report.tables.description import (
    Description,
    covariance_facts,
    fit_facts,
    reference_note,
    yes_or_no,
)
from panelhet.report.tables.digits import Number, count, fixed, p_value, scaled, suitable_decimals
from panelhet.report.tables.event_rows import REFERENCE, event_rows, marked_rows
from panelhet.report.tables.table_options import check_label

_LEAST_WIDTH = 78  # as in statsmodels
# The facts that a slim summary leaves out.
_DETAILS = (
    *("Proxies", "Proxy type", "Entity groups", "Period groups", "Neighbors", "Distribution"),
    *("Periods per entity, least", "Periods per entity, mean", "Periods per entity, most"),
    *("Residual df", "Converged", "Minima found"),
)
_NOT_CONVERGED = "The solver did not converge, so these estimates are unreliable."


class _Rendered:
    """The output formats of a summary. They replace statsmodels', which do not escape names."""

    @abstractmethod
    def _table(self) -> Table:
        """Return what the summary holds now, since users may edit its tables."""

    def _fitted_table(self) -> Table:
        table = self._table()
        return Table([block.fitted(PAGE_WIDTH) for block in table.blocks], table.title, table.notes)

    def as_text(self) -> str:
        """Return the summary as text, at most 100 characters wide."""
        return render.as_text(self._fitted_table(), _LEAST_WIDTH)

    def as_latex(self, label: str | None = None, caption: str | None = None) -> str:
        """Return the summary as LaTeX for booktabs; with a label or caption, a numbered table."""
        check_label(label)
        table = self._fitted_table()
        table = Table(table.blocks, caption or table.title, table.notes)
        return render.as_latex(table, floating=bool(label or caption), label=label)

    def as_html(self) -> str:
        """Return the summary as HTML."""
        return render.as_html(self._table())

    def as_csv(self) -> str:
        """Return the summary as comma-separated values."""
        return render.as_csv(self._table())

    def __repr__(self) -> str:
        return self.as_text()


class _SummaryTable(_Rendered, SimpleTable):
    """One of ``Summary.tables``, which people also export on its own."""

    def _table(self) -> Table:
        return Table([_block_of_simple_table(self)], self.title)

    def as_latex_tabular(self, center: bool = True) -> str:
        """Return a ``tabular`` environment for booktabs."""
        tabular = render.latex_tabular(self._fitted_table().blocks)
        return f"\\begin{{center}}\n{tabular}\n\\end{{center}}" if center else tabular

    def _repr_latex_(self) -> str:
        return self.as_latex_tabular()


class Summary(_Rendered, first_form.Summary):
    """A statsmodels summary whose ``tables`` hold the facts and the coefficients as text."""

    def _table(self) -> Table:
        blocks = [_block_of_simple_table(table) for table in self.tables]
        return Table(blocks, self.tables[0].title, (self.extra_txt or "").splitlines())

    def add_extra_txt(self, etext: Sequence[str]) -> None:
        """Add lines below the summary, after the notes on the fit."""
        self.extra_txt: str | None = "\n".join(filter(None, [self.extra_txt, *etext]))


class Summary2(_Rendered, second_form.Summary):
    """A statsmodels summary whose ``tables`` are data frames; the second holds numbers."""

    def _table(self) -> Table:
        blocks = list(map(_block_of_frame, self.tables, self.settings))
        return Table(blocks, self.title, self.extra_txt)


@checked_keywords
def summary(
    results: Any,
    /,
    yname: str | None = None,
    xname: Sequence[str] | None = None,
    title: str | None = None,
    alpha: float = 0.05,
    slim: bool = False,
) -> Summary:
    """Return a statsmodels summary, with ``as_text``, ``as_latex`` and ``as_html``."""
    about = results._description
    frame = _coefficients(results, alpha, xname)
    fact_rows = _fact_rows(results, title, yname, check_flag("slim", slim))
    made = Summary()
    made.tables = [_SummaryTable(fact_rows, title=title or about.estimator)]
    if len(frame):  # "y ~ 1" has no coefficients
        headers, stubs = ["coef", "std err", *frame.columns[2:]], list(map(str, frame.index))
        body = _scaled_cells(frame)
        if about.events and xname is None:
            cells = dict(zip(stubs, body, strict=True))
            cells[REFERENCE] = [REFERENCE, *[""] * (len(headers) - 1)]
            shown = {
                k: term for k, (term,) in marked_rows(stubs, [event_rows(about)]).items() if term
            }
            stubs, body = list(shown), [cells[term] for term in shown.values()]
        made.tables.append(_SummaryTable(body, headers, stubs))
    made.add_extra_txt(_notes(about, slim))
    return made


@checked_keywords
def summary2(
    results: Any,
    /,
    yname: str | None = None,
    xname: Sequence[str] | None = None,
    title: str | None = None,
    alpha: float = 0.05,
    float_format: str | None = None,
) -> Summary2:
    """Return `summary` with tables that are data frames. A ``float_format`` is like "%.4f"."""
    if float_format is not None:
        try:
            float_format % 1.0
        except (TypeError, ValueError):
            raise OptionError(f"float_format must be like '%.4f', not {float_format!r}.") from None
    about = results._description
    made = Summary2()
    fact_frame = pd.DataFrame(_fact_rows(results, title, yname), dtype=object)
    made.add_df(fact_frame, index=False, header=False)
    if len(frame := _coefficients(results, alpha, xname)):
        made.add_df(frame, float_format=float_format)
    made.add_title(str(title or about.estimator))
    made.extra_txt += _notes(about)
    return made


def _fact_rows(results: Any, title: str | None, yname: str | None, slim: bool = False) -> list[Row]:
    """Set the model and its covariance on the left, the sample and the fit on the right."""
    about = results._description
    least, mean, most = about.periods_per_entity
    distribution = f"t({about.df_inference})" if results.use_t else "Normal"
    left = {
        "Estimator": about.estimator if title else None,  # otherwise it is the title
        **about.model_facts(),
        "Outcome": about.outcome if yname is None else yname,
    }
    if about.covariance:
        left |= covariance_facts(about.covariance, about.covariance_detail, about.n_clusters)
        left["Distribution"] = "t, df by term" if _has_own_df(results) else distribution
    right = {
        "Observations": count(about.nobs),
        "Cells": count(about.n_cells),
        f"Entities ({about.entity})": count(about.n_entities),
        f"Periods ({about.time})": count(about.n_periods),
        **{label: count(n) for label, n in about.treatment_counts.items()},
        "Periods per entity, least": count(least),
        "Periods per entity, mean": fixed(mean, 1),
        "Periods per entity, most": count(most),
        "Residual df": count(about.df_resid),
        **fit_facts(about.rsquared_within, about.rsquared),
        **{f"First-stage F ({term})": fixed(f, 1) for term, f in about.first_stage_f.items()},
        **_overidentification_facts(about),
        "Converged": yes_or_no(about.converged),
        "Minima found": count(about.n_minima),
    }
    sides = (
        [(k, v) for k, v in side.items() if v is not None and not (slim and k in _DETAILS)]
        for side in (left, right)
    )
    return [[*first, *second] for first, second in zip_longest(*sides, fillvalue=("", ""))]


def _overidentification_facts(about: Description) -> dict[str, Number]:
    if about.overidentification is None:
        return {}
    statistic, pvalue, df = about.overidentification
    return {f"Overidentification J({df})": fixed(statistic, 2), "P-value of J": p_value(pvalue)}


def _has_own_df(results: Any) -> bool:
    """Whether one t distribution would misstate some term's. Rounding error does not count."""
    common = results._description.df_inference
    if not results.use_t or common is None:
        return False
    return not np.allclose(results.df_terms, common, rtol=1e-6)


def _notes(about: Description, slim: bool = False) -> list[str]:
    failed = about.converged is not None and not about.converged
    references = [reference_note(*pair) for pair in about.references.items()]
    calendar = [f"Calendar: {about.calendar}."] if about.calendar and not slim else []
    return [_NOT_CONVERGED] * failed + calendar + references + about.footnotes()


def _coefficients(results: Any, alpha: float, xname: Sequence[str] | None) -> pd.DataFrame:
    """Return the numbers under the column names of statsmodels' ``summary2``."""
    check_alpha(alpha)
    interval = results.conf_int(alpha)
    statistic = "t" if results.use_t else "z"
    frame = pd.DataFrame(
        {
            "Coef.": results.params,
            "Std.Err.": results.bse,
            statistic: results.tvalues,
            f"P>|{statistic}|": results.pvalues,
            f"[{alpha / 2:.10g}": interval[0],
            f"{1 - alpha / 2:.10g}]": interval[1],
        }
    )
    if _has_own_df(results):
        frame["df"] = results.df_terms  # last, so that the others keep statsmodels' positions
    if xname is None:
        return frame
    names = [xname] if isinstance(xname, str) else list(xname)
    if len(names) != len(frame):
        raise OptionError(f"xname needs {len(frame)} names, one for each term, not {len(names)}.")
    return frame.set_axis(names)


def _scaled_cells(frame: pd.DataFrame) -> list[Row]:
    """Format each row of coefficients at its own scale, one digit finer than in a comparison."""

    def cell(column: str, value: float, decimals: int) -> str:
        if column == "df":
            return fixed(value, 1)
        if column in ("t", "z"):
            return fixed(value, 2) if abs(value) < 1e6 else Number(f"{value:.2e}")
        return p_value(value) if column in ("P>|t|", "P>|z|") else scaled(value, decimals)

    rows = []
    for _, row in frame.iterrows():
        decimals = 1 + suitable_decimals([row.get("Coef.", 0)], [row.get("Std.Err.", 0)])
        rows.append([cell(column, value, decimals) for column, value in row.items()])
    return rows


def _block_of_simple_table(table: SimpleTable) -> Block:
    header = [row.data for row in table if row.datatype == "header"]
    body = [row.data for row in table if row.datatype != "header"]
    return _block(header, body)


def _block_of_frame(frame: pd.DataFrame, settings: dict[str, Any]) -> Block:
    float_format = settings["float_format"]
    if float_format is None:
        body = _scaled_cells(frame)
    else:
        body = [
            [Number(float_format % cell) if isinstance(cell, Real) else cell for cell in row]
            for row in frame.itertuples(index=False)
        ]
    header = list(frame.columns)
    if settings["index"]:
        header = ["", *header]
        body = [[label, *row] for label, row in zip(frame.index, body, strict=True)]
    return _block([header] if settings["header"] else [], body)


def _block(header: list[Row], body: list[Row]) -> Block:
    """Align rows under a header as a name and its values, and others as pairs of the two."""
    length = len((header + body)[0])
    return Block(header, [body], ("l" + "r" * length if header else "lr" * length)[:length])
