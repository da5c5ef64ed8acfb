"""How strongly the instruments move each endogenous term."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.tools.sm_exceptions import SpecificationWarning, ValueWarning

from panelhet.core.arrays import Array, combine, inner, sum_of_squares, weigh
from panelhet.core.estimate import Estimate
from panelhet.core.factors.completion import filled_singular_values
from panelhet.core.index import ENTITIES
from panelhet.core.inference.by_unit import clustered
from panelhet.core.inference.covariance import Clusters
from panelhet.core.regression import scaled_inverse, within
from panelhet.exceptions import show_some
from panelhet.fitting.covariances import sandwich
from panelhet.fitting.fit import Fit
from panelhet.fitting.notices import Notice

# An instrument is of low rank if the factors could leave less than this share of its variation.
_LOW_RANK = 0.01
# A first stage that leaves less than this share of a term is exact, up to single precision.
_EXACT = 1e-10
WEAK = 10  # Staiger and Stock's rule of thumb


def first_stage_table(fit: Fit) -> pd.DataFrame | None:
    """Test the instruments in each term's first stage, under the fit's own covariance."""
    sample, stages = fit.panel.sample, fit.estimate.first_stages
    if sample.instruments is None:
        return None
    n_instruments, rows = len(sample.instruments.z), []
    own = slice(-n_instruments, None)
    # What the exogenous terms leave of the instruments has this cross-product.
    products = inner(weigh(stages[0].regressors, stages[0].weights), stages[0].regressors)
    metric = np.linalg.inv(scaled_inverse(products)[own, own])
    moved = np.array([stage.params[own] for stage in stages])
    explained = moved @ metric @ moved.T
    for k, stage in enumerate(stages):
        wald, df = _wald(fit, stage, n_instruments)
        f = conditional = wald / n_instruments
        if len(stages) > 1:
            # Sanderson and Windmeijer: the part of this term that the others' fits do not explain.
            mix = scaled_inverse(explained)[k]
            conditional = _wald(fit, mixed_stage(stages, mix), n_instruments)[0]
            conditional /= n_instruments - len(stages) + 1
        partial = explained[k, k] / (explained[k, k] + sum_of_squares(stage.resid, stage.weights))
        if partial > 1 - _EXACT:  # its residuals are rounding error, and give any F at all
            f = conditional = np.inf
        rows.append([f, n_instruments, df, stats.f.sf(f, n_instruments, df), conditional, partial])
    columns = ["f_statistic", "df_num", "df_denom", "pvalue", "conditional_f", "partial_rsquared"]
    return pd.DataFrame(rows, [sample.names[k] for k in sample.instruments.endogenous], columns)


def clustered_f(estimate: Estimate) -> Array:
    """Return each first stage's F under the default covariance, where there is no `Fit` yet."""
    stages, entities = estimate.first_stages, Clusters(ENTITIES, np.arange(estimate.index.shape[0]))
    n_own, found = len(estimate.params) - len(stages), []
    for stage in stages:
        matrix = clustered(stage, stage.observed_influence(), entities, True).matrix[n_own:, n_own:]
        moved = stage.params[n_own:]
        found.append(moved @ scaled_inverse(matrix) @ moved / len(moved))
    return np.array(found)


def _wald(fit: Fit, stage: Estimate, n_instruments: int) -> tuple[float, float]:
    found, own = sandwich(fit, stage, stage.observed_influence())[0], slice(-n_instruments, None)
    df = found.df if found.df_terms is None else found.df_terms[own].min()
    statistic = stage.params[own] @ scaled_inverse(found.matrix[own, own]) @ stage.params[own]
    return float(statistic), float(df)


def mixed_stage(stages: tuple[Estimate, ...], mix: Array) -> Estimate:
    """Return the first stage of a linear combination of the endogenous terms."""
    return replace(
        stages[0],
        params=mix @ np.array([stage.params for stage in stages]),
        resid=combine(mix, np.stack([stage.resid for stage in stages])),
        y_minus_xb=combine(mix, np.stack([stage.y_minus_xb for stage in stages])),
    )


def weak_instrument_notices(fit: Fit, table: pd.DataFrame) -> Iterator[Notice]:
    if low_rank := _of_low_rank(fit):
        yield Notice(
            f"The factors could absorb nearly all of the instrument {show_some(low_rank)}. If it "
            "shares one with h, it is not valid, however large the first-stage F.",
            ValueWarning,
            "Use instruments with variation of their own in each entity and period.",
        )
    if len(copied := table.index[np.isinf(table["f_statistic"])]):
        yield Notice(
            f"The instruments reproduce {show_some(copied)} exactly, so the fit takes it to be "
            "exogenous, as least squares does.",
            SpecificationWarning,
            "Check that no instrument is a copy of it.",
        )
    strength = table[["f_statistic", "conditional_f"]].min(axis=1)
    if len(weak := strength[strength < WEAK]):
        given = ", given the other instrumented terms," * (len(table) > 1)
        yield Notice(
            f"The instruments are weak for {show_some(weak.index)}: the first-stage F{given} is "
            f"{', '.join(f'{f:.1f}' for f in weak)}, under {WEAK}, so estimates and intervals are "
            "unreliable.",
            ValueWarning,
            "Use stronger instruments, or an estimator that leaves more of their variation."
            + " weak_instrument_interval() holds however weak they are." * (len(table) == 1),
        )


def _of_low_rank(fit: Fit) -> list[str]:
    """Return the instruments of which the fit's number of factors could leave next to nothing."""
    rank = fit.setup.options.n_factors
    if not rank or fit.panel.sample.shared_cells:  # no factor fits what varies within cells
        return []
    sample = within(fit.panel.sample, fit.setup.estimator.effects).sample
    assert sample.instruments is not None
    squares = {
        name: filled_singular_values(sample.index, z, sample.weights, rank) ** 2
        for name, z in zip(sample.instruments.names, sample.instruments.z, strict=True)
    }
    return [name for name, own in squares.items() if own[rank:].sum() < _LOW_RANK * own.sum()]
