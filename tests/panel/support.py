"""A clean panel, messy versions of it that must read the same, and short ways to read them."""

from decimal import Decimal

import numpy as np
import pandas as pd
import patsy
import polars as pl
import pytest

from panelhet.panel.read import DataOptions, read_arrays, read_formula

try:
    HAS_ARROW = bool(pd.array([1], "int64[pyarrow]").size)
except (ImportError, NameError):  # the newest pyarrow does not load on the oldest numpy
    HAS_ARROW = False
LETTERS = list("zyxwvutsrqponmlkjihgfedcba")
DEFAULTS = {"weights": None, "missing": "drop", "aggregate": None, "effects": "twoway"}


def read(formula, data, subset=None, **options):
    options = {"entity": "id", "time": "t", **DEFAULTS, **options}
    effects, names = options.pop("effects"), patsy.EvalEnvironment.capture(1)
    return read_formula(formula, data, subset, DataOptions(**options), effects, names)


def read_xy(endog, exog, **options):
    effects = options.pop("effects", "twoway")
    return read_arrays(endog, exog, DataOptions(**options), effects)


def clean(n_entities=6, n_periods=15, seed=0):
    """Return a balanced panel whose numbers are exact in single precision."""
    rng = np.random.default_rng(seed)
    n = n_entities * n_periods
    h = np.outer(rng.normal(size=n_entities), rng.normal(size=n_periods)).ravel()
    x = np.round(256 * (h + rng.normal(size=n))) / 256
    d = rng.integers(2, size=n)
    return pd.DataFrame(
        {
            "id": np.repeat(np.arange(n_entities), n_periods),
            "t": np.tile(np.arange(n_periods), n_entities),
            "y": np.round(256 * (x + d + 2 * h + rng.normal(size=n))) / 256,
            "x": x,
            "d": d,
            "w": rng.integers(1, 5, size=n).astype(float),
            "g": rng.choice(["a", "b", "c"], size=n),
        }
    )


def keep_cells(panel, cells, reason):
    """Keep the cells in a mask that broadcasts to N by T."""
    index = panel.sample.index
    return panel.keep(index.from_grid(np.broadcast_to(cells, index.shape)), reason)


def assert_same(panel, expected):
    assert panel.sample.shape == expected.sample.shape
    np.testing.assert_array_equal(panel.sample.index.cells, expected.sample.index.cells)
    for name in ("y", "x", "weights"):
        got, wanted = getattr(panel.sample, name), getattr(expected.sample, name)
        assert np.shape(got) == np.shape(wanted)
        if wanted is None:
            assert got is None
        else:
            np.testing.assert_allclose(got, wanted, rtol=1e-12, atol=1e-12)
    assert panel.sample.names == expected.sample.names
    assert panel.terms == expected.terms


def months(data, day=1):
    """Return dates from July 2019 on, so that text order and time order differ."""
    count = data["t"] + 6
    return pd.to_datetime({"year": 2019 + count // 12, "month": count % 12 + 1, "day": day})


def written(template, day=1):
    return lambda data: months(data, day).map(template.format)


def quarters(template):
    return lambda data: data["t"].map(lambda t: template.format(2018 + t // 4, t % 4 + 1))


TIMES = {
    "years": lambda data: data["t"] + 1990,
    "negative": lambda data: data["t"] - 7,
    "five-yearly": lambda data: 1900 + 5 * data["t"],
    "whole floats": lambda data: data["t"] + 1990.0,
    "nullable": lambda data: data["t"].astype("Int16"),
    "YYYYMM": lambda data: written("{:%Y%m}")(data).astype(int),
    "YYYYMMDD": lambda data: written("{:%Y%m%d}")(data).astype(int),
    "MMYYYY": lambda data: written("{:%m%Y}")(data).astype(int),
    "DDMMYYYY": lambda data: written("{:%d%m%Y}", 15)(data).astype(int),
    "YYYYQ": lambda data: quarters("{}{}")(data).astype(int),
    "YYYYWW": lambda data: data["t"].map(lambda t: 201845 + t if t < 8 else 201893 + t),
    "Excel days": lambda data: (months(data) - pd.Timestamp("1899-12-30")).dt.days,
    "Unix seconds": lambda data: (months(data) - pd.Timestamp("1970")).dt.total_seconds(),
    "YYYY.MM": lambda data: written("{:%Y.%m}")(data).astype(float),
    "YYYY.Q": lambda data: quarters("{}.{}")(data).astype(float),
    "decimal years": lambda data: 2019.5 + data["t"] / 12,
    "rounded years": lambda data: (2019.5 + data["t"] / 12).round(2),
    "Decimal": lambda data: (2019.5 + data["t"] / 4).map(Decimal),
    "datetimes": months,
    "month ends": lambda data: months(data) + pd.offsets.MonthEnd(0),
    "last business days": lambda data: months(data) + pd.offsets.BMonthEnd(0),
    "zoned": lambda data: months(data).dt.tz_localize("Europe/London"),
    "converted": lambda data: months(data).dt.tz_localize("UTC").dt.tz_convert("America/Chicago"),
    "hours as clocks change": lambda data: pd.date_range(
        "2020-10-24 20:00", periods=99, freq="h", tz="Europe/Paris"
    )[data["t"]],
    "business days": lambda data: pd.bdate_range("2020-02-20", periods=99)[data["t"]],
    "weeks": lambda data: pd.date_range("2019-12-01", periods=99, freq="W")[data["t"]],
    "dates": lambda data: months(data).dt.date,
    "Arrow dates": lambda data: months(data).dt.date.astype("date32[pyarrow]"),
    "Arrow timestamps": lambda data: months(data).astype("timestamp[us][pyarrow]"),
    "Periods": lambda data: months(data).dt.to_period("M"),
    "Periods as objects": lambda data: months(data).dt.to_period("M").astype(object),
    "timedeltas": lambda data: pd.to_timedelta(data["t"], unit="D"),
    "intervals": lambda data: pd.cut(data["t"], np.arange(-1, 99)),
    "ordered": lambda data: pd.Categorical.from_codes(data["t"], LETTERS, ordered=True),
    "unordered text": lambda data: written("{:%b %Y}")(data).astype("category"),
    "Arrow text": lambda data: written("{:%b %Y}")(data).astype("string[pyarrow]"),
    "7": lambda data: data["t"].astype(str),
    "t1": lambda data: "t" + (data["t"] + 1).astype(str),
    "wave-1": lambda data: "wave-" + (data["t"] + 1).astype(str),
    "t-1": lambda data: (data["t"] - 7).map("t{:+d}".format),
    "FY99": lambda data: ((data["t"] + 95) % 100).map("FY{:02d}".format),
    "2019/20": lambda data: data["t"].map(lambda t: f"{1995 + t}/{(96 + t) % 100:02d}"),
    "2019.25": lambda data: (2019 + data["t"] / 4).astype(str),
    "2019,25": lambda data: (2019 + data["t"] / 4).astype(str).str.replace(".", ","),
    "2020-W05": lambda data: pd.date_range("2020-11-02", periods=99, freq="7D")[data["t"]].strftime(
        "%G-W%V"
    ),
    "with offsets": lambda data: months(data).dt.tz_localize("Europe/London").astype(str),
    "Q1-99": lambda data: data["t"].map(lambda t: f"Q{t % 4 + 1}-{(98 + t // 4) % 100:02d}"),
    **{form: quarters(form) for form in ["{}Q{}", "{}-q{}", "Q{1} {0}", "{1}Q{0}", "{}-{}"]},
    **{
        form: written(form)
        for form in [
            "{:%Y-%m}",
            "{0.year}-{0.month}",
            "{0.year}m{0.month}",
            "{0.year}.{0.month}",
            "{:%YM%m}",
            "{0.month}/{0.year}",
            "{:%b %Y}",
            "{:%B, %Y}",
            "{:%b-%y}",
            "{:%Y %b}",
            "{0.year}年{0.month}月",
            "{:%d/%m/%Y}",
            "{:%m/%d/%Y}",
        ]
    },
    **{
        f"{form} on the 15th": written(form, 15)
        for form in [
            "{0.month}/{0.day}/{0.year}",
            "{0.month}/{0.day}/{0:%y}",
            "{:%d/%m/%Y}",
            "{:%d.%m.%Y}",
            "{:%d.%m.%y}",
            "{:%Y-%m-%d}",
            "{:%Y%m%d}",
            "{:%d%b%Y}",
            "{:%d-%b-%y}",
            "{:%A, %B %dth, %Y}",
            "{:%Y-%m-%dT%H:%M:%SZ}",
            "{:%m/%d/%Y %I:%M %p}",
        ]
    },
}

ENTITIES = {
    "negative": lambda data: data["id"] - 3,
    "far apart": lambda data: data["id"] * 10**15,
    "small integers": lambda data: (data["id"] * 5 - 100).astype("int8"),
    "unsigned": lambda data: data["id"].astype("uint64"),
    "floats": lambda data: data["id"] / 4,
    "strings": lambda data: data["id"].map("firm {:03d}".format),
    "Arrow strings": lambda data: data["id"].map("{:03d}".format).astype("string[pyarrow]"),
    "objects": lambda data: data["id"].astype(object),
    "unused levels": lambda data: pd.Categorical(data["id"], range(99, -2, -1)),
    "mixed types": lambda data: data["id"].map(lambda i: i if i < 3 else f"{i:03d}x"),
}

NUMBERS = {
    "nullable": lambda data: data.convert_dtypes(),
    "Arrow": lambda data: data.convert_dtypes(dtype_backend="pyarrow"),
    "booleans": lambda data: data.astype({"d": bool}),
    "nullable booleans": lambda data: data.astype({"d": "boolean"}),
    "booleans as objects": lambda data: data.astype({"d": bool}).astype({"d": object}),
    "float32": lambda data: data.astype({"y": "float32", "x": "float32", "d": "int8"}),
    "Decimal": lambda data: data.assign(y=data["y"].map(Decimal), x=data["x"].map(Decimal)),
    "objects": lambda data: data.astype(object),
    "sparse": lambda data: data.astype({"d": pd.SparseDtype(int, 0)}),
}


def shuffled(data):
    return data.sample(frac=1, random_state=1)


def in_polars(data):
    return pl.DataFrame(data.to_dict("list"))


def in_parts(data, month):
    dates = months(data)
    keys = {"a": data["id"] // 3, "b": data["id"] % 3, "year": dates.dt.year, "m": month(dates)}
    return shuffled(data.assign(**keys).drop(columns=["id", "t"]))


# Each gives a frame and the options that name its keys.
ARRANGEMENTS = {
    "shuffled": lambda data: (shuffled(data), {}),
    "repeated index": lambda data: (shuffled(data.set_axis(data.index % 7)), {}),
    "named levels": lambda data: (shuffled(data.set_index(["t", "g", "id"])), {}),
    "two levels": lambda data: (
        shuffled(data.set_index(["id", "t"]).rename_axis([None, None])),
        {"entity": None, "time": None},
    ),
    "polars": lambda data: (in_polars(shuffled(data)), {}),
    "lazy polars": lambda data: (in_polars(data).lazy(), {}),
    "polars enum": lambda data: (
        in_polars(data.assign(t=[LETTERS[t] for t in data["t"]])).cast({"t": pl.Enum(LETTERS)}),
        {},
    ),
    "dict": lambda data: (data.to_dict("list"), {}),
    "Series as keys": lambda data: (shuffled(data), {"entity": data["id"], "time": data["t"]}),
    "several columns": lambda data: (
        in_parts(data, lambda dates: dates.dt.month),
        {"entity": ["a", "b"], "time": ["year", "m"]},
    ),
    "month name, then year": lambda data: (
        in_parts(data, lambda dates: dates.dt.strftime("%b")),
        {"entity": ("a", "b"), "time": ["m", "year"]},
    ),
}


def cases(names):
    """Return names as test parameters; those that need pyarrow are skipped without it."""
    skip = pytest.mark.skipif(not HAS_ARROW, reason="needs pyarrow")
    return [pytest.param(name, marks=[skip] if "Arrow" in name else []) for name in names]


def _replacing(column, make):
    return lambda data: (shuffled(data.assign(**{column: make(data)})), {})


SAME = {
    **ARRANGEMENTS,
    **{f"time: {name}": _replacing("t", make) for name, make in TIMES.items()},
    **{f"entity: {name}": _replacing("id", make) for name, make in ENTITIES.items()},
    **{f"numbers: {name}": lambda data, f=make: (f(data), {}) for name, make in NUMBERS.items()},
}
