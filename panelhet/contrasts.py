"""What the dummies of a formula are measured against."""

import numpy as np
import patsy


def reference_categories(design: patsy.DesignInfo) -> dict[str, str]:
    """Map each categorical that has one to the category for which all of its dummies are zero."""
    references = {}
    for subterms in design.term_codings.values():
        for subterm in subterms:
            for factor, contrast in subterm.contrast_matrices.items():
                if all(suffix.startswith("[T.") for suffix in contrast.column_suffixes):
                    for position in np.flatnonzero(~contrast.matrix.any(axis=1)):
                        category = design.factor_infos[factor].categories[position]
                        references[factor.name()] = str(category)
    return references
