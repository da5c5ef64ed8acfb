"""The statsmodels classes: an estimator a file, and their results."""

from panelhet.models.cce import CCE
from panelhet.models.comparison import compare_estimators
from panelhet.models.grouped import GroupedFE
from panelhet.models.interactive import InteractiveFE
from panelhet.models.neighbor import NeighborFE
from panelhet.models.results import PanelResults, load
from panelhet.models.split import SplitGroupedFE

__all__ = [
    "CCE",
    "GroupedFE",
    "InteractiveFE",
    "NeighborFE",
    "PanelResults",
    "SplitGroupedFE",
    "compare_estimators",
    "load",
]
