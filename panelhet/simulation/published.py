"""The figures in the three simulation tables of Freeman and Weidner (2023).

"Linear panel regressions with two-way unobserved heterogeneity", Journal of Econometrics 237(1),
105498. Each is from 10,000 replications. A table maps a part's name to its rows, and a row has
the first few of `COLUMNS`.
"""

COLUMNS = ["bias", "sd", "mean_se", "cdf", "coverage", "mc_cover"]

Figures = dict[str, dict[str, tuple[float, ...]]]


def _side_by_side(parts: list[str], rows: dict[str, list[tuple[float, float]]]) -> Figures:
    return {part: {row: cells[k] for row, cells in rows.items()} for k, part in enumerate(parts)}


MAIN: Figures = {
    "100": {
        "OLS": (0.6025, 0.0094, 0.0080, 0.00, 0.00, 0.00),
        "Fixed effects": (0.5165, 0.0095, 0.0087, 0.00, 0.00, 0.00),
        "LS 5": (0.0418, 0.0114, 0.0105, 0.00, 0.04, 0.00),
        "LS 20": (0.0158, 0.0147, 0.0110, 0.14, 0.64, 0.28),
        "LS 50": (0.0129, 0.0316, 0.0135, 0.34, 0.56, 0.68),
        "LS 5 jackknife": (-0.4216, 0.0317, 0.0105, 1.00, 0.00, 0.00),
        "LS 20 jackknife": (-0.0080, 0.0282, 0.0110, 0.61, 0.54, 0.78),
        "LS 50 jackknife": (-0.0042, 0.0795, 0.0135, 0.52, 0.26, 0.96),
        "Grouped": (0.0027, 0.0176, 0.0179, 0.44, 0.95, 0.88),
        "Grouped jackknife": (0.0009, 0.0321, 0.0179, 0.49, 0.73, 0.98),
        "Split": (0.0204, 0.0184, 0.0126, 0.13, 0.59, 0.27),
    }
}

SIZES = _side_by_side(
    ["20", "40", "80", "160"],
    {
        "LS p=1/4": [(0.4461, 0.0983), (0.2782, 0.0405), (0.2696, 0.0194), (0.1609, 0.0097)],
        "LS p=3/8": [(0.3546, 0.1245), (0.1748, 0.0388), (0.0860, 0.0159), (0.0177, 0.0067)],
        "LS p=9/20": [(0.2763, 0.1411), (0.1077, 0.0386), (0.0320, 0.0158), (0.0122, 0.0071)],
        "Grouped": [(0.2690, 0.1525), (0.0064, 0.0545), (0.0045, 0.0224), (0.0008, 0.0110)],
        "Grouped jackknife": [
            (0.2458, 0.2225),
            (0.0334, 0.0942),
            (0.0023, 0.0406),
            (0.0004, 0.0201),
        ],
        "Split": [(0.3829, 0.1200), (0.1524, 0.0657), (0.0249, 0.0237), (0.0036, 0.0111)],
    },
)

LAGGED = _side_by_side(
    ["without-lag", "with-lag"],
    {
        "OLS": [(0.9388, 0.0347), (0.5625, 0.0102)],
        "Fixed effects": [(0.4967, 0.0322), (0.5109, 0.0096)],
        "LS 10": [(-0.0600, 0.0134), (0.0191, 0.0124)],
        "LS 20": [(-0.1445, 0.0134), (0.0154, 0.0150)],
        "LS 40": [(-0.2280, 0.0172), (-0.0384, 0.0831)],
        "LS 10 jackknife": [(-0.1968, 0.0249), (-0.0380, 0.0229)],
        "LS 20 jackknife": [(-0.2696, 0.0255), (-0.0089, 0.0286)],
        "LS 40 jackknife": [(-0.3296, 0.0401), (-0.0582, 0.2418)],
        "Grouped": [(-0.0354, 0.0248), (0.0181, 0.0193)],
        "Grouped jackknife": [(-0.0139, 0.0442), (0.0157, 0.0343)],
    },
)
