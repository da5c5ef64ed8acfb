"""Tables as text that is also valid reStructuredText."""

import math
from collections.abc import Iterable, Sequence

HEADINGS = {
    "bias": "Bias",
    "sd": "SD",
    "mean_se": "Mean se",
    "cdf": "CDF",
    "coverage": "Cover",
    "mc_cover": "MC cover",
    "rmse": "RMSE",
}
_FORMATS = {"cdf": ".2f", "coverage": ".1%", "mc_cover": ".1%"}


def show(measure: str, value: float, spec: str = ".4f") -> str:
    """Format a measure: shares in their own way, and the rest by ``spec``."""
    return "n/a" if math.isnan(value) else format(value, _FORMATS.get(measure, spec))


def text_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """Lay out cells under a header, with the first column to the left."""
    lines = [header, *rows]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    rule = "  ".join("=" * width for width in widths)
    top, *body = (
        "  ".join([line[0].ljust(widths[0]), *map(str.rjust, line[1:], widths[1:])]).rstrip()
        for line in lines
    )
    return "\n".join([rule, top, rule, *body, rule])
