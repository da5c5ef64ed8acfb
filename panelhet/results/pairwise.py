"""The comparisons of each category of a term with each other one."""

from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np
from patsy.contrasts import Treatment, code_contrast_matrix
from statsmodels.stats.contrast import MultiCompResult, t_test_multi

from panelhet.exceptions import OptionError, show_some
from panelhet.limits import check_size
from panelhet.panel.panel import Panel
from panelhet.results.coefficients import CoefficientResults


def pairwise_tests(
    results: CoefficientResults,
    panel: Panel,
    term: str,
    method: str | list[str],
    alpha: float,
    labels: Sequence[Any] | None,
) -> MultiCompResult:
    """Test each later category less each earlier one, under names such as "b-a"."""
    known = panel.categories
    if term not in known:
        raise OptionError(
            f"t_test_pairwise needs a categorical term of the formula, not {term!r}. "
            + (f"Choose from {show_some(known)}." if known else "This model has none.")
        )
    levels, columns = known[term].levels.tolist(), panel.terms[term]
    check_size("categories compared in pairs", len(levels), "Use t_test for the pairs you need.")
    if labels is not None and len(labels) != len(levels):
        raise OptionError(f"factor_labels needs one label for each of {show_some(levels)}.")
    labels = levels if labels is None else list(labels)
    is_full = len(columns) == len(levels)
    coding = code_contrast_matrix(is_full, levels, known[term].contrast, default=Treatment).matrix
    pairs = list(combinations(range(len(levels)), 2))
    rows = np.zeros((len(pairs), len(panel.sample.names)))
    rows[:, columns] = [coding[later] - coding[earlier] for earlier, later in pairs]
    names = [f"{labels[later]}-{labels[earlier]}" for earlier, later in pairs]
    return MultiCompResult(
        result_frame=t_test_multi(results, rows, method, alpha, contrast_names=names),
        contrasts=rows,
        term=term,
        contrast_labels=names,
        term_encoding_matrix=coding,
    )
