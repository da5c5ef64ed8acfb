"""The methods that learn from controls' paths, against outside values and their definitions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize, signal

from panelhet import TreatmentEffects, datasets
from panelhet.core.treatment.averages import average
from panelhet.core.treatment.data import TreatmentData
from panelhet.core.treatment.impute import impute
from panelhet.core.treatment.paths import Paths, centre, precision_of
from panelhet.core.treatment.shrinkage import fit_shrinkage
from panelhet.core.treatment.synthetic import simplex_ridge

METHODS = ["shrinkage", "synthetic", "interactive"]


def data_of(y, start, x=()):
    """Lay out (N, T) outcomes and (K, N, T) covariates by row, without the NaN."""
    entity, time = np.nonzero(~np.isnan(y))
    x = np.reshape(x, (-1, *y.shape))[:, entity, time]
    treated, steps, names = time >= start[entity], np.arange(y.shape[1]), ("x",) * len(x)
    return TreatmentData(
        y[entity, time], x, None, entity, time, treated, entity, steps, start, names
    )


def att(y, start, method, **options):
    found = impute(data_of(y, start), method, jackknife=False, **options)
    return found.errors[found.treated].mean()


def trending(n, t, n_treated, noise=1.0, seed=0):
    """The first entities have the steepest trends, and are treated in the last three periods."""
    rng = np.random.default_rng(seed)
    slopes = np.sort(rng.normal(size=n))[::-1]
    y = rng.normal(size=(n, 1)) + rng.normal(size=t) + np.outer(slopes, np.linspace(0, 3, t))
    y += noise * signal.lfilter([1], [1, -0.4], rng.normal(size=(n, t)))
    return y, np.where(np.arange(n) < n_treated, t - 3, t)


@pytest.mark.parametrize(
    ("method", "expected", "within"), [("synthetic", -15.60383, 0.01), ("twoway", -27.349111, 1e-6)]
)
def test_proposition_99_matches_synthdid(method, expected, within):
    """Table 1 of Arkhangelsky et al. (2021), with the further digits of their R package."""
    options = {"entity": "state", "time": "year", "treatment": "program", "method": method}
    model = TreatmentEffects.from_formula("packs ~ 1", datasets.load_proposition_99(), **options)
    assert_allclose(model.fit().params["ATT"], expected, rtol=0, atol=within)


@pytest.mark.parametrize("n_factors", [0, 1, 3])
def test_interactive_follows_its_definition(n_factors):
    y, start = trending(30, 12, 4)
    start[:2] = 7
    y = y - y[4:].mean(axis=0)
    factors = np.linalg.svd(y[4:] - y[4:].mean(axis=1, keepdims=True))[2][:n_factors]
    design = np.c_[np.ones(12), factors.T]
    errors = [
        path[s:] - design[s:] @ np.linalg.lstsq(design[:s], path[:s], rcond=None)[0]
        for path, s in zip(y[:4], start, strict=False)
    ]
    found = att(y, start, "interactive", n_factors=n_factors)
    assert_allclose(found, np.concatenate(errors).mean(), atol=1e-8)


@pytest.mark.parametrize(("p", "n", "penalty"), [(8, 25, 3.0), (20, 6, 1e-3), (3, 40, 100.0)])
def test_synthetic_weights_minimise_their_loss(p, n, penalty):
    rng = np.random.default_rng(1)
    columns, target = rng.normal(size=(p, n)), rng.normal(size=p)
    # A heavy last row holds the sum at one.
    system = np.vstack([columns, penalty**0.5 * np.eye(n), np.full(n, 1e5)])
    expected = optimize.nnls(system, np.r_[target, np.zeros(n), 1e5], maxiter=100 * n)[0]
    assert_allclose(simplex_ridge(columns, target, penalty), expected, atol=1e-5)


def test_the_mean_path_and_the_gaps_are_those_of_generalised_least_squares():
    rng, n, t = np.random.default_rng(2), 12, 6
    y, observed = rng.normal(size=(n, t)), rng.random((n, t)) > 0.25
    covariance, changes = linalg.toeplitz(0.6 ** np.arange(t)), np.eye(t)[1:] - np.eye(t)[0]
    path, filled, _ = centre(y, observed, precision_of(changes @ covariance @ changes.T))

    seen, dense = observed.ravel(), np.kron(np.eye(n), covariance)
    dummies = np.c_[np.kron(np.eye(n), np.ones((t, 1))), np.tile(np.eye(t), (n, 1))]
    inverse, known = np.linalg.inv(dense[np.ix_(seen, seen)]), dummies[seen]
    fit = dummies @ np.linalg.pinv(known.T @ inverse @ known, 1e-10) @ known.T @ inverse
    fit = fit @ y[observed]
    expected = fit + dense[:, seen] @ inverse @ (y[observed] - fit[seen])
    assert_allclose((path + filled).ravel(), expected, atol=1e-7)
    assert_allclose(np.diff(path), np.diff(fit[:t]), atol=1e-7)


@pytest.mark.parametrize("missing", [0, 0.2])
def test_with_many_controls_shrinkage_nears_the_best_linear_prediction(missing):
    rng, n, t, s = np.random.default_rng(3), 2000, 10, 7
    factors = np.c_[np.linspace(0, 3, t), rng.normal(size=t)]
    covariance = factors @ factors.T + linalg.toeplitz(0.5 ** np.arange(t))
    y, new = rng.normal(size=(2, n, t)) @ np.linalg.cholesky(covariance).T
    observed = rng.random((n, t)) >= missing
    model = fit_shrinkage(Paths(y, observed, np.ones(n), np.arange(t)), 1)
    found = model.predict(Paths(new[:, :s], np.ones((n, s), bool), np.ones(n), np.arange(s)), t)
    covariance += 1e6  # an entity effect of which nothing is known
    best = new[:, :s] @ np.linalg.solve(covariance[:s, :s], covariance[:s, s:])
    assert np.mean((found - best) ** 2) < 0.02 * np.mean((new[:, s:] - best) ** 2)


def test_shrinkage_removes_a_bias_that_synthetic_weights_leave():
    y, start = trending(1500, 16, 300)
    assert att(y, start, "synthetic") > 0.5
    assert abs(att(y, start, "shrinkage")) < 0.25


@pytest.mark.parametrize("method", ["shrinkage", "interactive"])
def test_factors_without_noise_are_predicted_exactly(method):
    y, start = trending(30, 10, 3, noise=0)
    assert_allclose(att(y, start, method, n_factors=1), 0, atol=1e-4)


@pytest.mark.parametrize("method", METHODS)
def test_effects_of_entities_periods_and_treatment_leave_the_rest_alone(method):
    rng, (y, start) = np.random.default_rng(4), trending(30, 10, 6)
    start[:3] = 5
    y[:, 1:][rng.random((30, 9)) < 0.1] = np.nan
    effects = rng.normal(size=y.shape) * (np.arange(10) >= start[:, None])
    # Synthetic weights take their penalty from the changes, which hold the period effects.
    periods = rng.normal(size=10) * (method != "synthetic")
    moved = y + 50 * rng.normal(size=(30, 1)) + periods + effects
    first, second = (impute(data_of(v, start), method, 1, jackknife=False) for v in (y, moved))
    assert_allclose(second.errors - first.errors, effects[first.entity, first.time], atol=1e-4)


@pytest.mark.parametrize("method", METHODS)
def test_a_covariate_may_move_with_the_factors_and_with_the_treatment(method):
    (y, start), rng = trending(300, 12, 60, noise=0.3), np.random.default_rng(5)
    x = np.outer(y[:, -1] - y[:, 0], np.linspace(0, 1, 12)) + 3 * rng.normal(size=y.shape)
    x += 5 * (np.arange(12) >= start[:, None])
    found = impute(data_of(y + 2 * x, start, x), method, 1)
    assert_allclose(found.beta, 2, atol=0.01)
    assert_allclose(
        found.errors[found.treated].mean(), att(y, start, method, n_factors=1), atol=0.05
    )


@pytest.mark.parametrize("method", METHODS)
def test_one_treated_entity_has_the_variance_of_refits_and_of_placebos(method):
    """Ten controls make ten folds of one. The treated entity is quieter than they are."""
    y, start = trending(11, 10, 1)
    y[0, :7] = y[1:, :7].mean(axis=0)
    found = impute(data_of(y, start), method, 1)
    others = [np.delete(y, [0, i], axis=0) for i in range(1, 11)]
    refits, placebos = np.transpose(
        [
            [att(np.r_[y[[k]], rest], start[:-1], method, n_factors=1) for k in (0, i)]
            for i, rest in enumerate(others, 1)
        ]
    )
    expected = 9 * refits.var() + np.mean(placebos**2)
    assert_allclose(average(found, found.treated - 1).variance, expected, rtol=1e-6)


def test_an_entity_that_was_noisy_before_treatment_gets_a_wider_interval():
    """Without factors, a change in a placebo error is the change in the gap to the controls."""
    y, start = trending(11, 13, 1)
    y[0] += 3 * (-1) ** np.arange(13)
    found = impute(data_of(y, start), "interactive", 0)
    own, gaps = y[0] - y[1:].mean(axis=0), (y[1:] - y[1:].mean(axis=0)) * 10 / 9
    ratio = np.mean(np.diff(own[5:10]) ** 2) / np.mean(np.diff(gaps[:, 5:10]) ** 2)
    placebos = np.mean((gaps[:, 10:].mean(axis=1) - gaps[:, :10].mean(axis=1)) ** 2)
    expected = placebos * (0.09 + (2 + 4 * ratio) / 6)  # the jackknife's part, and the floor
    assert ratio > 5
    assert_allclose(average(found, found.treated - 1).variance, expected)


def test_many_treated_entities_show_their_own_variance():
    y, start = trending(40, 8, 15)
    found = impute(data_of(y, start), "shrinkage")
    own = found.errors[found.treated].reshape(15, 3).mean(axis=1)
    expected = 9 * found.replicates[:, found.treated].mean(axis=1).var() + own.var(ddof=1) / 15
    assert_allclose(average(found, found.treated - 1).variance, expected)
