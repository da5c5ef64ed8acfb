"""``collinear="drop"``: finding the columns that have no coefficient, and leaving them out."""

from collections.abc import Container
from dataclasses import replace

from panelhet.core.identification import NotIdentified
from panelhet.core.regression import within
from panelhet.core.sample import Sample
from panelhet.exceptions import PanelDataError, show_some

EMPTY, ABSORBED, COLLINEAR = "zero in every row", "absorbed", "collinear"


def independent_columns(sample: Sample, effects: str) -> tuple[Sample, dict[str, str]]:
    """Return the sample without its unidentified regressors and instruments, and why each went."""
    dropped = _unidentified(sample.unpooled(replace(sample.pooled(), instruments=None)), effects)
    sample = _without(sample, dropped)
    if (given := sample.instruments) is not None:
        idle = _unidentified(sample.on_exogenous(), effects)
        kept = [m for m, name in enumerate(given.names) if name not in idle]
        sample, dropped = sample.with_terms(range(len(sample.x)), kept), dropped | idle
    return sample, dropped


def check_instrument_count(sample: Sample, dropped: dict[str, str]) -> None:
    if sample.instruments is None:
        return
    names = sample.instruments.names
    endogenous = [sample.names[k] for k in sample.instruments.endogenous]
    if len(names) < len(endogenous):
        listed = f" ({show_some(names)})" if names else ""
        raise PanelDataError(
            f"There are too few instruments: {len(names)}{listed} for {len(endogenous)} endogenous "
            f"columns ({show_some(endogenous)}). Give at least one for each. "
            f"{' '.join(describe_dropped(dropped))}".strip()
        )


def describe_dropped(dropped: dict[str, str]) -> tuple[str, ...]:
    return tuple(
        f"Columns left out as {cause}: {', '.join(names)}."
        for cause in (EMPTY, ABSORBED, COLLINEAR)
        if (names := [name for name in dropped if dropped[name] == cause])
    )


def _unidentified(sample: Sample, effects: str) -> dict[str, str]:
    """Ask the fit's own check, so that what is dropped is exactly what it would refuse."""
    try:
        if sample.names:
            within(sample, effects)
    except NotIdentified as error:
        lost = dict.fromkeys(error.collinear, COLLINEAR)
        for name in error.absorbed:
            lost[name] = ABSORBED if sample.pooled().x[sample.names.index(name)].any() else EMPTY
        return lost | _unidentified(_without(sample, lost), effects)
    return {}


def _without(sample: Sample, names: Container[str]) -> Sample:
    """Leave out regressors. The instruments go with the last endogenous one."""
    kept = [k for k, name in enumerate(sample.names) if name not in names]
    return sample if len(kept) == len(sample.names) else sample.with_terms(kept)
