"""Factors are fitted jointly with absorbed terms, as a dense alternation fits them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from panelhet.core.estimator import Solver
from panelhet.core.factors.least_squares import fit_least_squares, least_squares_at
from tests.core.factors.dense import WEIGHTS, absorbing_panel, on_observed, span

BRISK = Solver(maxiter=25)
CASES = [
    (kind, weighting, shape, 1 + (j + k + (shape[0] > shape[1])) % 2)
    for k, kind in enumerate(["trends", "region by period", "slopes", "occupation", "all"])
    for j, weighting in enumerate(WEIGHTS)
    for shape in [(21, 13), (15, 17)]
] + [("many regions", "gaps", (68, 8), 1), ("many regions", "gaps and weights", (34, 35), 1)]


class Dense:
    """The panel's observed cells, with the known terms projected out of whatever is regressed."""

    def __init__(self, sample, design):
        self.sample, self.known = sample, span(on_observed(sample, design))
        y, x = sample.index.to_grid(sample.y), sample.index.to_grid(sample.x)
        self.y, self.x = self.free(y)[:, 0], self.free(np.moveaxis(x, 0, -1))

    def free(self, columns):
        columns = on_observed(self.sample, columns)
        return columns - self.known @ (self.known.T @ columns)

    def given_factors(self, factors):
        return self.free(np.kron(np.eye(self.sample.shape[0]), factors))

    def given_loadings(self, loadings):
        return self.free(np.einsum("ir,ts->itsr", loadings, np.eye(self.sample.shape[1])))

    def alternate(self, factors, params=None):
        """Return β, the residual and the tangent space of λf'. With ``params``, β is held."""
        y, x = (self.y, self.x) if params is None else (self.y - self.x @ params, self.x[:, :0])
        n_terms, rank, last = x.shape[1], factors.shape[1], 0
        for _ in range(300):
            by_entity = self.given_factors(factors)
            found = np.linalg.lstsq(np.hstack([x, by_entity]), y, rcond=1e-9)[0]
            by_period = self.given_loadings(found[n_terms:].reshape(-1, rank))
            found = np.linalg.lstsq(np.hstack([x, by_period]), y, rcond=1e-9)[0]
            factors = found[n_terms:].reshape(-1, rank)
            resid = y - np.hstack([x, by_period]) @ found
            if np.abs(resid - last).max() < 1e-8:
                return found[:n_terms], resid, span(np.hstack([by_entity, by_period]))
            last = resid
        raise AssertionError("The alternation did not settle.")


@pytest.mark.parametrize(("kind", "weighting", "shape", "n_factors"), CASES)
def test_joint_fit_equals_a_dense_alternation(kind, weighting, shape, n_factors):
    sample, design = absorbing_panel(kind, weighting, shape, n_factors)
    dense, fit = Dense(sample, design), fit_least_squares(sample, n_factors, "twoway", BRISK)
    left, root = sample.index.to_grid(dense.y - dense.x @ [1, -1]), np.sqrt(sample.row_weights)
    start = np.linalg.svd(left)[2][:n_factors].T
    params, resid, tangent = dense.alternate(start)
    assert fit.converged
    assert fit.convergence.divergent_cells is None
    assert_allclose(fit.params, params, atol=1e-6)
    assert_allclose(root * fit.resid, resid, atol=1e-5)
    assert fit.df_resid == sample.nobs - dense.known.shape[1] - tangent.shape[1] - 2
    projected = dense.x - tangent @ (tangent.T @ dense.x)
    assert_allclose((root * fit.regressors).T, projected, atol=1e-4)

    other = fit.params + np.array([0.05, -0.03])
    resid = dense.alternate(start, other)[1]
    for near in (None, fit.factors):
        held = least_squares_at(sample.sharing(), n_factors, "twoway", BRISK, other, near)
        assert held.converged
        assert_allclose(held.params, other)
        assert_allclose(root * held.resid, resid, atol=1e-5)
