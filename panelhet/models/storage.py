"""The format of saved results.

The tags below and their records' field names are the format. To change one, raise `VERSION` and
migrate older content in `unpack`; the files in tests/saved hold every released version to that.
"""

from __future__ import annotations

import importlib
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NoReturn

import pandas as pd

from panelhet.core.cce import SlopeOperators
from panelhet.core.estimate import Convergence, Correction, Estimate, Factors
from panelhet.core.factor_operators import FactorOperators
from panelhet.core.group_operators import GroupOperators
from panelhet.core.neighbor_operators import NeighborOperators
from panelhet.core.profile import Solver
from panelhet.core.split import SplitOperators
from panelhet.exceptions import PanelDataError
from panelhet.models import archive
from panelhet.models.clusters import label_cells
from panelhet.models.coefficients import Coefficients
from panelhet.models.inference import Fit
from panelhet.models.settings import BiasCorrection, CovarianceChoice, Resampling, Settings
from panelhet.panel import Panel, codec
from panelhet.report.description import Description

if TYPE_CHECKING:
    from panelhet.models.base import PanelModel

VERSION = 1

_RECORDS: dict[str, type] = {
    "coefficients": Coefficients,
    "description": Description,
    "settings": Settings,
    "covariance choice": CovarianceChoice,
    "bias correction": BiasCorrection,
    "solver": Solver,
    "resampling": Resampling,
    "estimate": Estimate,
    "correction": Correction,
    "factors": Factors,
    "convergence": Convergence,
    "factor operators": FactorOperators,
    "group operators": GroupOperators,
    "split operators": SplitOperators,
    "neighbor operators": NeighborOperators,
    "slope operators": SlopeOperators,
}


def pack(coefficients: Coefficients, about: Description, ssr: float, fit: Fit | None) -> bytes:
    content = {"coefficients": coefficients, "description": about, "ssr": ssr, "fit": None}
    if fit is not None:
        content["fit"] = {
            "model": _model_state(fit.model),
            "settings": _plain_settings(fit.settings, fit.model._panel),
            "estimate": fit.estimate,
            "correction": fit.correction,
            "notes": fit.notes,
        }
    return archive.write({"version": VERSION, "content": content}, _RECORDS)


def unpack(packed: bytes) -> tuple[Coefficients, Description, float, Fit | None]:
    version = archive.read(packed, _RECORDS, "version")
    if version > VERSION:
        raise PanelDataError(
            f"These results have format version {version}, and this release of panelhet reads "
            f"up to {VERSION}. Upgrade panelhet."
        )
    content = archive.read(packed, _RECORDS, "content")
    fit = content["fit"]
    if fit is not None:
        fit = Fit(**fit | {"model": _model_from(fit["model"])})
    return content["coefficients"], content["description"], content["ssr"], fit


def _plain_settings(settings: Settings, panel: Panel) -> Settings:
    """Replace what only lives in this process: a generator, and clusters given as objects."""
    options = dict(settings.covariance.options)
    groups = options.get("groups")
    names = groups if isinstance(groups, list | tuple) else [groups]
    if not all(isinstance(name, str | None) for name in names):
        options["groups"] = [panel.rows(codes) for codes, _ in label_cells(panel, groups)]
    seed = settings.resampling.rng
    return replace(
        settings,
        covariance=replace(settings.covariance, options=options),
        resampling=replace(settings.resampling, rng=seed if isinstance(seed, int) else None),
    )


def _model_state(model: PanelModel) -> dict[str, Any]:
    options = dict(model._options)
    if isinstance(options.get("proxies"), tuple):
        options["proxies"] = [side.to_numpy() for side in options["proxies"]]
    for name in {"entity_groups", "time_groups"} & set(options):
        options[name] = codec.encode(options[name].to_frame("group"))
    if callable(options.get("metric")):
        options["metric"] = None
    public = next(cls for cls in type(model).__mro__ if cls.__module__.startswith("panelhet."))
    return {"class": public.__name__, "panel": model._panel.to_state(), "options": options}


def _model_from(state: dict[str, Any]) -> PanelModel:
    panel, options = Panel.from_state(state["panel"]), state["options"]
    if isinstance(options.get("proxies"), list):
        labels = panel.entities, panel.periods
        options["proxies"] = tuple(map(pd.DataFrame, options["proxies"], labels))
    for name in {"entity_groups", "time_groups"} & set(options):
        options[name] = codec.decode(options[name])["group"]
    if options.get("metric", "") is None:
        options["metric"] = _unsaved_metric
    return getattr(importlib.import_module("panelhet"), state["class"])(panel, None, **options)


def _unsaved_metric(first: Any, second: Any) -> NoReturn:
    raise PanelDataError(
        "The metric was a function, which saved results do not hold. Build the model again."
    )
