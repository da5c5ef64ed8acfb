"""Averages of effects, their variances, and the test of pre-trends."""

from panelhet.core.arrays import Array
from panelhet.core.treatment.data import Averages, Imputation


def average(imputation: Imputation, groups: Array, covariance: bool = False) -> Averages:
    """Average the errors by `groups` (m,): codes 0 to G - 1, all in use, or -1 for no group."""
    raise NotImplementedError


def pretrend_test(imputation: Imputation, leads: Array) -> tuple[float, float, int, float]:
    """Return F, its p-value and both degrees of freedom; `leads` (m,) is minus the event time."""
    raise NotImplementedError
