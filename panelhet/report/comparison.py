"""Several fits side by side."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import pandas as pd

from panelhet.exceptions import OptionError
from panelhet.options import check_alpha, checked_keywords
from panelhet.report import plots
from panelhet.report.event_plot import plot_event
from panelhet.report.tables import render
from panelhet.report.tables.arrangement import Arrangement, all_terms, column_notes, shown_numbers
from panelhet.report.tables.blocks import Block, Table
from panelhet.report.tables.columns import Column, read_column
from panelhet.report.tables.description import HAUSMAN
from panelhet.report.tables.digits import p_value
from panelhet.report.tables.table_options import TableOptions, Terms, match_terms

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_INTERCEPTS = ("Intercept", "const")


def compare(results: Mapping[Any, Any] | Iterable[Any], **options: Any) -> "Comparison":
    """Set fitted models side by side in one table.

    Every option but ``notes`` can also be given to an ``as_*`` method of the table, where it
    holds for that call alone.

    Parameters
    ----------
    results : dict or list
        Results of panelhet, statsmodels, linearmodels or pyfixest, by column name. The columns of
        a list are numbered.
    intervals : bool, default False
        Show confidence intervals in place of standard errors.
    alpha : float, default 0.05
        The intervals have level ``1 - alpha``.
    stars : bool or list of float, default False
        Mark p-values below 0.1, 0.05 and 0.01, or below the levels listed.
    keep, drop : str or list of str, optional
        The terms to show, in that order, and those to leave out, by their names in the fits.
        A categorical's name, such as ``"C(size)"``, stands for all of its levels.
        ``drop`` also takes the labels of facts, such as ``"Proxies"``.
    rename : dict, optional
        New labels for terms, facts, and the variables that facts name. Terms of different fits
        share a row if they get the same label. Labels given to an ``as_*`` method add to the
        table's.
    digits : int, optional
        Decimals of every estimate. By default each term gets those that suit its scale.
    caption : str, optional
        The title, as plain text.
    label : str, optional
        The key for ``\\ref`` in LaTeX.
    width : int, default 100
        The characters in a line of text or LaTeX, beyond which columns continue in a block below.
    long_run : bool, default False
        Add rows such as "x, long run" from `PanelResults.long_run`. They are blank for a fit that
        has no lags or comes from another library.
    notes : list of str, optional
        Further sentences to go below the table.

    Returns
    -------
    Comparison
    """
    return Comparison(results, **options)


@dataclass(frozen=True)
class Tested:
    """A fit for a `Comparison`, with the p-value of its Hausman test against two-way effects."""

    results: Any
    pvalue: float


class Comparison:
    """A table of several fits, which prints itself and shows in Jupyter.

    :func:`compare` makes one and describes the options.

    Attributes
    ----------
    results : dict
        The fits, by column name.
    notes : list of str
        The sentences below the table.
    """

    def __init__(
        self,
        results: Mapping[Any, Any] | Iterable[Any],
        *,
        notes: str | Iterable[str] | None = None,
        **options: Any,
    ) -> None:
        self._options = TableOptions().updated(options)
        self._numbered = not isinstance(results, Mapping | pd.Series)
        fits = _by_name(results)
        self.results = {
            k: fit.results if isinstance(fit, Tested) else fit for k, fit in fits.items()
        }
        self._columns = {name: _column(name, fit) for name, fit in fits.items()}
        given = [notes] if isinstance(notes, str) else [str(note) for note in notes or []]
        self.notes = column_notes(self._columns, given)
        shown_numbers(self._columns, self._options)  # a wrong term fails here, not when printed

    @property
    def params(self) -> pd.DataFrame:
        """The estimates of all terms, under their own names, with a column for each fit."""
        return self._by_term({name: column.params for name, column in self._columns.items()})

    @property
    def bse(self) -> pd.DataFrame:
        """The standard errors, laid out as :attr:`params`."""
        return self._by_term({name: column.bse for name, column in self._columns.items()})

    @property
    def pvalues(self) -> pd.DataFrame:
        """The p-values, laid out as :attr:`params`."""
        return self._by_term({name: column.pvalues for name, column in self._columns.items()})

    @checked_keywords
    def conf_int(self, alpha: float | None = None) -> pd.DataFrame:
        """Return confidence intervals, with the columns "lower" and "upper" under each fit.

        Parameters
        ----------
        alpha : float, optional
            The intervals have level ``1 - alpha``. By default, the table's.
        """
        alpha = self._options.alpha if alpha is None else alpha
        check_alpha(alpha)
        return self._by_term({name: fit.conf_int(alpha) for name, fit in self._columns.items()})

    def as_text(self, **options: Any) -> str:
        """Return the table as text. ``options`` are those of :func:`compare`."""
        return render.as_text(self._arrange(options).fitted())

    def as_latex(self, **options: Any) -> str:
        """Return the table as LaTeX for booktabs. ``options`` are those of :func:`compare`.

        With a caption or a label it is a numbered, floating ``table``.
        """
        arrangement = self._arrange(options)
        caption, label = arrangement.options.caption, arrangement.options.label
        return render.as_latex(arrangement.fitted(), floating=bool(caption or label), label=label)

    def as_html(self, **options: Any) -> str:
        """Return the table as HTML. ``options`` are those of :func:`compare`."""
        return render.as_html(self._arrange(options).whole())

    def as_markdown(self, **options: Any) -> str:
        """Return the table as Markdown. ``options`` are those of :func:`compare`."""
        return render.as_markdown(self._arrange(options).whole())

    def as_frame(self, **options: Any) -> pd.DataFrame:
        """Return the cells, as text, in a frame. ``options`` are those of :func:`compare`."""
        rows = self._arrange(options).labelled_rows()
        index = pd.MultiIndex.from_tuples([row[:2] for row in rows], names=["term", "statistic"])
        cells = [[str(cell) for cell in row[2:]] for row in rows]
        return pd.DataFrame(cells, index, list(self.results))

    def as_csv(self, **options: Any) -> str:
        """Return :meth:`as_frame` and the notes as comma-separated values for a spreadsheet.

        ``options`` are those of :func:`compare`. Standard errors have no parentheses, which
        spreadsheets read as a minus sign, and there is no caption, so the first row is the header.
        """
        arrangement = self._arrange(options)
        header = ["term", "statistic", *arrangement.names]
        block = Block([header], [arrangement.labelled_rows()], "l" * len(header))
        notes = [*arrangement.legend(parentheses=False), *self.notes]
        return render.as_csv(Table([block], notes=notes))

    @checked_keywords
    def plot(self, terms: Terms | None = None, ax: "Axes | None" = None) -> "Figure":
        """Plot the estimates and their confidence intervals, each term on a scale of its own.

        Parameters
        ----------
        terms : str or list of str, optional
            The terms to plot. By default those in the table, without the intercept.
        ax : matplotlib.axes.Axes, optional
            Where to draw. Several terms divide its area among them.

        Returns
        -------
        matplotlib.figure.Figure
        """
        options = self._options
        if terms is not None:
            known = list(shown_numbers(self._columns, TableOptions(long_run=options.long_run)))
            options = options.updated({"keep": match_terms("terms", terms, known), "drop": None})
        numbers = shown_numbers(self._columns, options)
        if options.keep is None:
            intercepts = [options.renamed(name) for name in _INTERCEPTS]
            numbers = {k: v for k, v in numbers.items() if k not in intercepts} or numbers
        fits = [(name, column.failed) for name, column in self._columns.items()]
        return plots.plot_coefficients(numbers, fits, options.alpha, ax)

    @checked_keywords
    def plot_event(self, ax: "Axes | None" = None, *, window: Any = None) -> "Figure":
        """Plot treatment effects, and the coefficients of ``event(...)``, against event time.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. Several event terms divide its area among them.
        window : pair of int, optional
            The first and last event time to draw. None leaves an end open.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return plot_event(self._columns, self._options.alpha, ax, window)

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()

    def _arrange(self, changes: Mapping[str, Any]) -> Arrangement:
        options = self._options.updated(changes)
        return Arrangement.of(self._columns, options, self.notes, self._numbered)

    def _by_term(self, parts: Mapping[Hashable, pd.Series | pd.DataFrame]) -> pd.DataFrame:
        return pd.concat(parts, axis="columns", sort=False).reindex(all_terms(self._columns))


def _column(name: Hashable, fit: Any) -> Column:
    if not isinstance(fit, Tested):
        return read_column(name, fit)
    column = read_column(name, fit.results)
    return replace(column, facts={**column.facts, HAUSMAN: p_value(fit.pvalue)})


def _by_name(results: Any) -> dict[Hashable, Any]:
    if isinstance(results, Mapping | pd.Series):
        named = dict(results.items())
    elif isinstance(results, Iterable) and not isinstance(results, str):
        named = {f"({number})": fit for number, fit in enumerate(results, start=1)}
    else:
        raise OptionError(
            "Give the fits as a dict by column name or as a list, such as compare([first, second])."
        )
    if not named:
        raise OptionError("There are no fits to compare.")
    return named
