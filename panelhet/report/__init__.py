"""Summaries, comparison tables and plots."""

from panelhet.report.comparison import Comparison, compare
from panelhet.report.plots import plot_sensitivity

__all__ = ["Comparison", "compare", "plot_sensitivity"]
