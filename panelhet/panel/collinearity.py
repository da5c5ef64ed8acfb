"""``collinear="drop"``: finding the columns that have no coefficient, and leaving them out."""

from collections.abc import Container
from dataclasses import replace

from panelhet.core.grid import Grid, Instruments
from panelhet.core.identification import NotIdentified
from panelhet.core.regression import within
from panelhet.exceptions import PanelDataError, show_some

EMPTY, ABSORBED, COLLINEAR = "zero in every row", "absorbed", "collinear"


def independent_columns(grid: Grid, effects: str) -> tuple[Grid, dict[str, str]]:
    """Return the grid without its unidentified regressors and instruments, and why each went."""
    dropped = _unidentified(replace(grid, instruments=None), effects)
    grid = _without(grid, dropped)
    if (given := grid.instruments) is not None:
        idle = _unidentified(grid.on_exogenous(grid.y), effects)
        kept = [m for m, name in enumerate(given.names) if name not in idle]
        instruments = Instruments(
            given.z[kept], tuple(given.names[m] for m in kept), given.endogenous
        )
        grid, dropped = replace(grid, instruments=instruments), dropped | idle
    return grid, dropped


def check_instrument_count(grid: Grid, dropped: dict[str, str]) -> None:
    if grid.instruments is None:
        return
    names, endogenous = grid.instruments.names, [grid.names[k] for k in grid.instruments.endogenous]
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


def _unidentified(grid: Grid, effects: str) -> dict[str, str]:
    """Ask the fit's own check, so that what is dropped is exactly what it would refuse."""
    try:
        if grid.names:
            within(grid, effects)
    except NotIdentified as error:
        lost = dict.fromkeys(error.collinear, COLLINEAR)
        for name in error.absorbed:
            lost[name] = ABSORBED if grid.x[grid.names.index(name)].any() else EMPTY
        return lost | _unidentified(_without(grid, lost), effects)
    return {}


def _without(grid: Grid, names: Container[str]) -> Grid:
    """Leave out regressors. The instruments go with the last endogenous one."""
    kept = [k for k, name in enumerate(grid.names) if name not in names]
    if len(kept) == len(grid.names):
        return grid
    if (instruments := grid.instruments) is not None:
        endogenous = tuple(kept.index(k) for k in instruments.endogenous if k in kept)
        instruments = replace(instruments, endogenous=endogenous) if endogenous else None
    left = tuple(grid.names[k] for k in kept)
    return replace(grid, x=grid.x[kept], names=left, instruments=instruments, memo=None)
