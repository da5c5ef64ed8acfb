import dataclasses

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from panelhet.exceptions import OptionError
from panelhet.simulation import Design


def wide(panel, column):
    return panel.pivot(index="entity", columns="time", values=column).to_numpy()


def silence(rng, shape):
    return np.zeros(shape)


def nothing(alpha, gamma):
    return 0


def bump(a, b):
    return np.exp(-64 * (a - b) ** 2) * 8 / np.sqrt(2 * np.pi)


def ces(a, b):
    return (a**10 / 2 + b**10 / 2) ** 0.1


def hill(a, b):
    return 3 * np.exp(-(np.linalg.norm(a - b) ** 2) / 0.16)


@pytest.mark.parametrize(
    ("name", "law", "size", "h", "g"),
    [
        ("uniform", "random", (), bump, bump),
        ("normal", "standard_normal", (), bump, bump),
        ("factors", "standard_normal", (2,), np.dot, lambda a, b: 1 + a @ b + sum(a) + sum(b)),
        ("ces", "standard_exponential", (), ces, lambda a, b: ces(a, b) ** 2),
        ("plane", "random", (2,), hill, hill),
        ("weak", "standard_normal", (2,), lambda a, b: a @ b / 10, np.dot),
    ],
)
def test_named_designs_equal_their_definitions_cell_by_cell(name, law, size, h, g):
    panel = Design.named(name, n_entities=5, n_periods=4, noise=silence, beta=2).draw(1)
    sample = getattr(np.random.default_rng(1), law)
    alpha, gamma = sample((5, *size)), sample((4, *size))
    assert list(panel) == ["entity", "time", "y", "x"]
    assert len(panel) == 20
    for row in panel.itertuples():
        types = alpha[row.entity], gamma[row.time]
        assert_allclose([row.x, row.y], [g(*types), 2 * g(*types) + h(*types)], atol=1e-12)


def test_serial_noise_is_stationary_with_coefficient_six_tenths():
    panel = Design.named("serial", h=nothing, n_entities=20_000, n_periods=4).draw(0)
    expected = 0.6 ** abs(np.subtract.outer(range(4), range(4)))
    for noise in wide(panel, "x"), wide(panel, "y") - wide(panel, "x"):
        assert_allclose(np.cov(noise.T), expected, atol=0.04)


def test_hetero_scales_the_error_of_uniform():
    plain, hetero = (Design.named(name, h=nothing).draw(0) for name in ("uniform", "hetero"))
    assert_allclose(hetero.y - hetero.x, (plain.y - plain.x) * np.sqrt(0.3 + 0.7 * plain.x**2))


def test_regressors_have_their_own_noise():
    design = Design(nothing, n_regressors=3, beta=-2)
    panel = design.draw(0)
    assert design.params == {"x": -2, "x2": -2, "x3": -2}
    x = panel[list(design.params)]
    assert_allclose(x.assign(e=panel.y + 2 * x.sum(axis=1)).cov(), np.eye(4), atol=0.05)


def test_lagged_outcome_follows_its_recursion_and_has_burnt_in():
    design = Design(lambda alpha, gamma: 1, nothing, noise=silence, lag=0.5, n_periods=3)
    assert_allclose(design.draw(0)[["y", "y_lag"]], 2)
    assert_allclose(
        wide(dataclasses.replace(design, burn_in=1).draw(0), "y")[0], [1.5, 1.75, 1.875]
    )
    panel = Design.named("uniform", lag=0.5, n_regressors=0).draw(0)
    assert list(panel) == ["entity", "time", "y", "y_lag"]
    assert_allclose(wide(panel, "y_lag")[:, 1:], wide(panel, "y")[:, :-1])


@pytest.mark.parametrize("pattern", ["random", "entry-exit"])
@pytest.mark.parametrize("share", [0, 0.2, 0.7])
def test_missing_cells_take_their_share_of_the_complete_panel(pattern, share):
    complete = Design.named("uniform", n_entities=5000, n_periods=20)
    panel = dataclasses.replace(complete, missing=share, missing_pattern=pattern).draw(0)
    assert 1 - len(panel) / 100_000 == pytest.approx(share, abs=0.015)
    kept = complete.draw(0).iloc[panel.entity * 20 + panel.time].reset_index(drop=True)
    pd.testing.assert_frame_equal(panel, kept)


def test_entry_and_exit_leave_one_spell_and_treat_both_ends_alike():
    design = Design.named("uniform", n_entities=3000, missing=0.2, missing_pattern="entry-exit")
    spells = design.draw(0).groupby("entity").time.agg(["min", "max", "size"])
    assert (spells["max"] - spells["min"] + 1 == spells["size"]).all()
    assert [spells["min"].mean(), 99 - spells["max"].mean()] == pytest.approx([10, 10], abs=1)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"n_entites": 5}, "Did you mean 'n_entities'"),
        ({"n_periods": 0}, "n_periods must be a whole number"),
        ({"n_regressors": 0}, "at least 1"),
        ({"missing": 20}, "missing is a share"),
        ({"missing_pattern": "entry"}, "entry-exit"),
        ({"lag": True}, "lag must be a finite number"),
        ({"h": "uniform"}, "Design.named"),
        ({"h": lambda alpha, gamma: alpha.ravel()}, r"h must return an array of shape \(100, 100"),
        ({"g": lambda alpha, gamma: alpha * np.nan}, "g returned NaN"),
        ({"alpha": lambda rng, n: rng.random()}, "alpha must return 100 values"),
    ],
)
def test_bad_designs_are_refused(changes, message):
    with pytest.raises(OptionError, match=message):
        Design.named("uniform", **changes).draw(0)


@pytest.mark.parametrize("size", [None, (6, 1), (1, 5), 5])
def test_noise_must_be_drawn_for_every_cell(size):
    design = Design(np.add, n_entities=6, n_periods=5, noise=lambda rng, _: rng.normal(size=size))
    with pytest.raises(OptionError, match=r"noise must return an array of shape \(6, 5\)"):
        design.draw(0)


@pytest.mark.parametrize("h", [max, lambda alpha: alpha, lambda alpha, gamma: alpha @ gamma.T])
def test_heterogeneity_that_cannot_take_the_arrays_is_named(h):
    with pytest.raises(
        OptionError, match=r"h failed on α of shape \(6, 1\) and γ of shape \(1, 5\)"
    ):
        Design(h, n_entities=6, n_periods=5).draw(0)
