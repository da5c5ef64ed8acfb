"""The format of saved results.

The tags below and their records' field names are the format. To change one, raise `VERSION` and
migrate older content in `_unpack`; the files in tests/saved hold every released version to that.
"""

import copyreg
from dataclasses import replace
from functools import partial
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from panelhet.core.estimator import Solver
from panelhet.core.treatment.data import Imputation
from panelhet.exceptions import PanelDataError
from panelhet.fitting.clusters import label_cells
from panelhet.fitting.fit import Fit, Setup
from panelhet.fitting.settings import BiasCorrection, CovarianceChoice, Resampling, Settings
from panelhet.fitting.treatment import TreatmentFit
from panelhet.models.common.base import model_of, set_up
from panelhet.panel.adoption import Adoption
from panelhet.panel.panel import Panel
from panelhet.report.tables.description import Description
from panelhet.results import files
from panelhet.results.coefficients import Coefficients
from panelhet.results.long_run import LongRun
from panelhet.results.results import PanelResults, ResultsData
from panelhet.results.treatment import TreatmentResults, TreatmentResultsData
from panelhet.storage import archive, codec
from panelhet.storage.estimate_state import TAGS, estimate_from_state, estimate_to_state
from panelhet.storage.panel_state import panel_from_state, panel_to_state

VERSION = 3

_RECORDS: dict[str, type] = {
    "coefficients": Coefficients,
    "description": Description,
    "long run": LongRun,
    "settings": Settings,
    "covariance choice": CovarianceChoice,
    "bias correction": BiasCorrection,
    "solver": Solver,
    "resampling": Resampling,
    "adoption": Adoption,
    "imputation": Imputation,
}
# Versions 1 and 2 stored estimates as records too.
_TAGGED: dict[str, Any] = {tag: partial(dict, tag=tag) for tag in TAGS.values()}


def load(fname: files.File | bytes) -> Any:
    """Open results that their ``save`` wrote.

    Parameters
    ----------
    fname : path or binary file
        Its formula is run as Python code, so never take one from an untrusted source.

    Returns
    -------
    PanelResults or TreatmentResults
    """
    # A pickle of results calls this function with their archive, which begins as any zip does.
    if isinstance(fname, bytes) and fname.startswith(b"PK"):
        return _unpack(fname)
    return files.read(fname)


# Saved files name this function and nothing else of the package, so it must keep its public path.
load.__module__ = "panelhet"
copyreg.pickle(PanelResults, lambda results: (load, (_pack(results.__getstate__()),)))
copyreg.pickle(TreatmentResults, lambda results: (load, (_pack_treatment(results.__getstate__()),)))


def _pack(held: ResultsData) -> bytes:
    content = {"coefficients": held.coefficients, "description": held.description, "ssr": held.ssr}
    fit = held.fit and {
        "model": _setup_state(held.fit.setup),
        "settings": _plain_settings(held.fit.settings, held.fit.panel),
        "estimate": estimate_to_state(held.fit.estimate),
        "correction": estimate_to_state(held.fit.correction),
        "notes": held.fit.notes,
        "seed sequence": getattr(held.fit.settings.resampling.rng, "state", None),
    }
    whole = content | {"fit": fit, "long_run": held.long_run}
    return archive.write({"version": VERSION, "content": whole}, _RECORDS)


def _unpack(packed: bytes) -> PanelResults | TreatmentResults:
    version = _read(packed, "version")
    if version > VERSION:
        raise PanelDataError(
            f"These results have format version {version}, and this release of panelhet reads "
            f"up to {VERSION}. Upgrade panelhet."
        )
    content = _read(packed, "content")
    if "treatment" in content:
        return _treatment_results(**content)
    if (fit := content["fit"]) is not None:
        if version < 2:
            _as_release_01_meant(fit)
        if seeds := fit.pop("seed sequence", None):
            resampling = replace(fit["settings"].resampling, rng=np.random.SeedSequence(**seeds))
            fit["settings"] = replace(fit["settings"], resampling=resampling)
        setup = _setup_from(fit.pop("model"))
        _index_clusters(fit["settings"].covariance.options, setup.panel)
        for key in ("estimate", "correction"):
            fit[key] = estimate_from_state(fit[key], setup.panel.sample, version)
        content |= {"fit": Fit(setup, **fit), "model": model_of(setup)}
    return PanelResults(ResultsData(**content))


def _pack_treatment(held: TreatmentResultsData) -> bytes:
    fit = held.fit and {
        "model": _setup_state(held.fit.setup),
        "cov_type": held.fit.cov_type,
        "cluster": held.fit.cluster,
        "covariates": held.fit.covariates,
        "imputation": held.fit.imputation,
    }
    content = {"coefficients": held.coefficients, "description": held.description, "treatment": fit}
    return archive.write({"version": VERSION, "content": content}, _RECORDS)


def _treatment_results(treatment: dict[str, Any] | None, **content: Any) -> TreatmentResults:
    if treatment is not None:
        setup = _setup_from(treatment.pop("model"))
        content |= {"fit": TreatmentFit(setup, **treatment), "model": model_of(setup)}
    return TreatmentResults(TreatmentResultsData(**content))


def _read(packed: bytes, key: str) -> Any:
    try:
        return archive.read(packed, _RECORDS | _TAGGED, key)
    except MemoryError:
        raise
    except Exception as error:  # zipfile, zlib, numpy and json each have several of their own
        raise files.damaged(packed) from error


def _as_release_01_meant(fit: dict[str, Any]) -> None:
    """State the choices that were not yet options, so that saved results keep their numbers."""
    fit["settings"].covariance.options["small_sample"] = False
    if fit["model"]["class"] == "NeighborFE":
        fit["model"]["options"]["cell_weights"] = False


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


def _index_clusters(options: dict[str, Any], panel: Panel) -> None:
    """Label saved clusters by row. By position, cell means could pass for the user's rows."""
    groups = options.get("groups")
    if isinstance(groups, list) and all(isinstance(way, np.ndarray) for way in groups):
        options["groups"] = [pd.Series(way, panel.row_index) for way in groups]


def _setup_state(setup: Setup) -> dict[str, Any]:
    options = {k: v for k, v in vars(setup.options).items() if v is not None}
    if isinstance(options.get("proxies"), tuple):
        options["proxies"] = [side.to_numpy() for side in options["proxies"]]
    for name in {"entity_groups", "time_groups"} & set(options):
        options[name] = codec.encode(options[name].to_frame("group"))
    if callable(options.get("metric")):
        options["metric"] = None
    return {"class": setup.name, "panel": panel_to_state(setup.panel), "options": options}


def _setup_from(state: dict[str, Any]) -> Setup:
    panel, options = panel_from_state(state["panel"]), state["options"]
    if isinstance(options.get("proxies"), list):
        labels = panel.entities, panel.periods
        options["proxies"] = tuple(map(pd.DataFrame, options["proxies"], labels))
    for name in {"entity_groups", "time_groups"} & set(options):
        options[name] = codec.decode(options[name])["group"]
    if options.get("metric", "") is None:
        options["metric"] = _unsaved_metric
    return set_up(state["class"], options, panel)


def _unsaved_metric(first: Any, second: Any) -> NoReturn:
    raise PanelDataError(
        "The metric was a function, which saved results do not hold. Build the model again."
    )
