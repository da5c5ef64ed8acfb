"""A data frame and a formula, or arrays, become a `Panel`."""

from panelhet.panel.panel import Panel
from panelhet.panel.read import read_arrays, read_formula

__all__ = ["Panel", "read_arrays", "read_formula"]
