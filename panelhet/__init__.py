"""Linear panel regressions with two-way unobserved heterogeneity of unknown form."""

from panelhet import datasets
from panelhet.exceptions import PanelDataError
from panelhet.models.cce import CCE
from panelhet.models.comparison import compare_estimators
from panelhet.models.grouped import GroupedFE
from panelhet.models.interactive import FixedEffects, InteractiveFE
from panelhet.models.neighbor import NeighborFE
from panelhet.models.split import SplitGroupedFE
from panelhet.models.treatment import TreatmentEffects
from panelhet.report.comparison import Comparison, compare
from panelhet.report.plots import plot_sensitivity
from panelhet.results.hausman import hausman
from panelhet.results.results import PanelResults
from panelhet.results.treatment import TreatmentResults
from panelhet.storage.results_state import load

__version__ = "0.3.0"

__all__ = [
    "CCE",
    "Comparison",
    "FixedEffects",
    "GroupedFE",
    "InteractiveFE",
    "NeighborFE",
    "PanelDataError",
    "PanelResults",
    "SplitGroupedFE",
    "TreatmentEffects",
    "TreatmentResults",
    "compare",
    "compare_estimators",
    "datasets",
    "hausman",
    "load",
    "plot_sensitivity",
]
