import numpy as np
import pytest

from panelhet.report.tables.digits import confidence_level, p_value, scaled, suitable_decimals


@pytest.mark.parametrize(
    ("estimate", "error", "shown"),
    [
        (-0.3871, 0.0412, ("-0.387", "0.041")),
        (3.21345, 0.15, ("3.213", "0.150")),
        (0.03512, 0.0052, ("0.0351", "0.0052")),
        (12345.6, 789.1, ("12346", "789")),
        (3e-9, 4e-10, ("3.00e-09", "4.0e-10")),
        (2.5e11, 3e9, ("2.500e+11", "3.0e+09")),
        (1000000.1234, 0.01, ("1000000.12", "0.01")),
        (3e-9, 0.05, ("3.0e-09", "0.0500")),
        (2.0, 1e-16, ("2.00000000", "1.0e-16")),
        (0.0, 0.0, ("0.000", "0.000")),
        (1.5, np.nan, ("1.500", "nan")),
        (1.5, np.inf, ("1.500", "inf")),
    ],
)
def test_digits_suit_the_scale(estimate, error, shown):
    decimals = suitable_decimals([estimate], [error])
    assert (scaled(estimate, decimals), scaled(error, decimals)) == shown


def test_rounding_is_small_beside_the_error_at_every_scale():
    rng = np.random.default_rng(0)
    for _ in range(3000):
        error = 10 ** rng.uniform(-30, 30)
        estimate = error * rng.choice([-1, 1]) * 10 ** rng.uniform(-6, 5)
        decimals = suitable_decimals([estimate], [error])
        for value in (estimate, error):
            text = scaled(value, decimals)
            assert abs(float(text) - value) <= 0.051 * error
            assert np.sign(float(text)) == np.sign(value)
            assert len(text) <= 15


def test_p_values_and_levels():
    assert [p_value(p) for p in (0.0, 0.00099, 0.001, 0.25)] == ["<0.001"] * 2 + ["0.001", "0.250"]
    assert [confidence_level(a) for a in (0.05, 0.1, 0.001)] == ["95%", "90%", "99.9%"]
