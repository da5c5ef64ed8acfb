"""Linear panel regressions with two-way unobserved heterogeneity of unknown form."""

from panelhet import datasets
from panelhet.exceptions import PanelDataError
from panelhet.models import (
    CCE,
    GroupedFE,
    InteractiveFE,
    NeighborFE,
    PanelResults,
    SplitGroupedFE,
    compare_estimators,
    load,
)
from panelhet.report import Comparison, compare, plot_sensitivity

__version__ = "0.1.0"

__all__ = [
    "CCE",
    "Comparison",
    "GroupedFE",
    "InteractiveFE",
    "NeighborFE",
    "PanelDataError",
    "PanelResults",
    "SplitGroupedFE",
    "compare",
    "compare_estimators",
    "datasets",
    "load",
    "plot_sensitivity",
]
