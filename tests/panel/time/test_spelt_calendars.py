"""However a regular calendar is spelt, lag is right on every row, or the user is told."""

import warnings

import numpy as np
import pandas as pd
import pytest

from panelhet.exceptions import PanelDataError
from tests.panel.support import read

N_ENTITIES = 6
OFFSETS = {"Y": "YS", "Q": "QS", "M": "MS", "W": "W-WED", "B": "B"}


def fields(date):
    """Return what spellings are made of. The fiscal year starts in April."""
    iso, fiscal = date.isocalendar(), date.year - (date.month < 4)
    return {
        "d": date,
        "Y": date.year,
        "m": date.month,
        "q": date.quarter,
        "G": iso.year,
        "V": iso.week,
        "F": fiscal,
        "N": fiscal + 1,
        "f": f"{fiscal % 100:02d}",
        "n": f"{(fiscal + 1) % 100:02d}",
        "fq": (date.quarter - 2) % 4 + 1,
        "fm": (date.month - 4) % 12 + 1,
    }


def text(template, kind=str):
    return lambda dates: {"t": [kind(template.format(**fields(date))) for date in dates]}


def columns(**templates):
    def write(dates):
        parts = {name: text(template)(dates)["t"] for name, template in templates.items()}
        return {n: list(map(int, v)) if v[0].isdigit() else v for n, v in parts.items()}

    return write


def values(make):
    return lambda dates: {"t": make(dates)}


def texts(*templates):
    return {template: text(template) for template in templates}


def numbers(kind, *templates):
    return {f"{kind.__name__} {template}": text(template, kind) for template in templates}


def misparsed(dates):
    return pd.to_datetime(dates.strftime("%d/%m/%Y"), format="mixed")


ANY_DATES = {
    "datetimes": values(lambda dates: dates),
    "at noon in Tokyo": values(lambda d: (d + pd.Timedelta(hours=12)).tz_localize("Asia/Tokyo")),
    "year, month, day": columns(year="{Y}", month="{m}", day="{d.day}"),
    **texts("{d:%Y-%m-%d}", "{d:%d %B %Y}", "{d:%b %d, %Y}", "{d:%d%b%Y}"),
    **numbers(int, "{d:%Y%m%d}"),
}
ODD_DATES = {
    "misparsed": values(misparsed),
    "Excel": values(lambda dates: (dates - pd.Timestamp("1899-12-30")).days),
    **texts("{d:%d/%m/%Y}", "{d:%m/%d/%y}", "{d:%y-%m-%d}", "{d:%d-%b-%y}", "{d:%Y-%j}"),
    **numbers(int, "{d:%y%m%d}", "{d:%d%m%Y}", "{d:%m%d%Y}", "{d:%Y%j}", "{Y}{m}{d.day}"),
}
ORDINARY = {
    "Y": {
        **texts("{Y}", "FY{Y}", "{F}/{n}", "{F}-{N}", "{f}/{n}", "FY{n}", "FY {F}-{n}"),
        **numbers(int, "{Y}", "{F}{n}", "{F}{N}"),
        **numbers(float, "{Y}"),
        "Periods": values(lambda dates: dates.to_period("Y-JUN")),
        "ends": values(lambda dates: dates + pd.offsets.BYearEnd(0)),
    },
    "Q": {
        **texts("{Y}Q{q}", "Q{q} {Y}", "{q}Q{d:%y}", "{Y}-{q}", "{d:%b %Y}", "FY{n} Q{fq}"),
        **texts("Q{fq} {f}/{n}", "{F}/{n} Q{fq}", "{F}-{N}Q{fq}", "Q{fq} FY{F}-{n}"),
        **numbers(int, "{Y}{q}", "{d:%Y%m}", "{q}{Y}"),
        **numbers(float, "{Y}.{q}"),
        "decimal": values(lambda dates: dates.year + (dates.quarter - 1) / 4),
        "Periods": values(lambda dates: dates.to_period("Q-MAR")),
        "year, quarter": columns(year="{Y}", quarter="{q}"),
        "fiscal year, quarter": columns(fiscal_year="{F}/{n}", part="Q{fq}"),
    },
    "M": {
        **texts("{d:%Y-%m}", "{Y}m{m}", "{m}/{Y}", "{d:%b-%y}", "{d:%B %Y}", "{Y}{m}", "{Y}.{m}"),
        **texts("FY{N} P{fm:02d}"),
        **numbers(int, "{d:%Y%m}", "{Y}{m}", "{d:%m%Y}"),
        **numbers(float, "{d:%Y.%m}"),
        "Stata": values(lambda dates: 12 * (dates.year - 1960) + dates.month - 1),
        "Periods": values(lambda dates: dates.to_period("M")),
        "ends": values(lambda dates: dates + pd.offsets.BMonthEnd(0)),
        "year, month": columns(year="{Y}", month="{m}"),
        "name, year": columns(part="{d:%B}", year="{Y}"),
        "fiscal year and month": columns(fiscal_year="{N}", fiscal_month="{fm}"),
    },
    "W": {
        **texts("{G}-W{V:02d}", "{G}w{V}", "Week {V}, {G}"),
        **numbers(int, "{G}{V:02d}", "{G}{V}"),
        "Periods": values(lambda dates: dates.to_period("W")),
        "year, week": columns(year="{G}", week="{V}"),
    },
    "B": {"Periods": values(lambda dates: dates.to_period("D"))},
}
ODD = {
    "Y": numbers(int, "{d:%y}", "{f}{n}"),
    "Q": {
        **texts("{Y} Q{fq}", "{F}/{n} Q{q}", "{F}/{n}-{fq}", "{d:%y}-{q}", "{d:%b} FY{n}"),
        **numbers(int, "{d:%y}{q}", "{Y}0{q}", "{Y}{m}", "{q}{d:%y}"),
        "fiscal year, month": columns(fy="{N}", month="{d:%b}"),
    },
    "M": {
        **texts("{d:%b} {F}/{n}", "{d:%b} {f}/{n}", "FY{N} {d:%b}", "{F}-{n} M{m}", "{d:%m/%y}"),
        **texts("{F}/{n}-{m:02d}", "{d:%y-%b}", "FY{N}-{m:02d}"),
        **numbers(int, "{d:%y%m}", "{d:%m%y}", "{F}{m:02d}", "{d:%y}{m}"),
        **numbers(float, "{Y}.{m}", "{m}.{Y}"),
        "span, name": columns(year="{F}/{n}", month="{d:%b}"),
        "span, number": columns(year="{F}/{n}", month="{m}"),
        "fiscal year, name": columns(fyear="{N}", month="{d:%B}"),
        "unnamed fiscal year": columns(year="{N}", month="{m}"),
        "year, quarter, month": columns(year="{Y}", quarter="{q}", month="{m}"),
        "two-digit year": columns(yr="{d:%y}", month="{m}"),
    },
    "W": {
        **texts("{d:%Y-%U}", "{Y}-W{V:02d}", "{F}/{n} W{V}"),
        **numbers(int, "{d:%Y%W}", "{d:%y%V}"),
        **numbers(float, "{G}.{V}", "{G}.{V:02d}"),
    },
    "B": {},
}


def cases(by_frequency, shared):
    return [
        pytest.param(freq, write, id=f"{freq}: {name}")
        for freq, spellings in by_frequency.items()
        for name, write in (shared | spellings).items()
    ]


def draw_panel(rng, freq, write):
    """Return a panel in which x is the number of the period, and single entities have gaps."""
    start = pd.Timestamp("1994-01-01") + pd.Timedelta(days=rng.integers(9000))
    n_periods = rng.integers(*{"Y": (6, 25), "Q": (8, 30), "M": (14, 50)}.get(freq, (55, 120)))
    labels = pd.DataFrame(write(pd.date_range(start, periods=n_periods, freq=OFFSETS[freq])))
    entities, periods = np.divmod(np.arange(N_ENTITIES * n_periods), n_periods)
    data = labels.take(periods).reset_index(drop=True)
    data = data.assign(id=entities, x=periods, y=rng.normal(size=len(data)))
    return data[(entities < 2) | (rng.random(len(data)) > 0.15)], list(labels)


def lag_is_right(data, time, **options):
    panel = read("y ~ lag(x)", data, time=time, **options)
    expected = data[data.groupby("id")["x"].diff() == 1]
    return panel.row_index.equals(expected.index) and np.array_equal(
        panel.rows(panel.sample.x)[0], expected["x"] - 1
    )


@pytest.mark.parametrize(("freq", "write"), cases(ORDINARY, ANY_DATES))
def test_ordinary_calendars_are_read_without_a_word(freq, write):
    rng = np.random.default_rng(0)
    for stated in (None, None, freq, "consecutive"):
        with warnings.catch_warnings(action="error"):
            assert lag_is_right(*draw_panel(rng, freq, write), freq=stated)


# Odd spellings that leave no doubt. To refuse these, or to warn of them, is a fault.
UNAMBIGUOUS = {
    *(f"{freq}: {name}" for freq in OFFSETS for name in texts("{d:%d/%m/%Y}", "{d:%m/%d/%y}")),
    *(f"{freq}: {{d:%d-%b-%y}}" for freq in OFFSETS),
    *(f"{freq}: Excel" for freq in "YQMW"),
    *("Y: int {f}{n}", "Q: int {Y}{m}", "M: {d:%y-%b}", "M: two-digit year"),
    *("W: {d:%Y-%U}", "W: int {d:%Y%W}"),
}


@pytest.mark.parametrize(("freq", "write"), cases(ODD, ODD_DATES))
def test_odd_spellings_are_read_rightly_or_the_user_is_told(freq, write, request):
    rng = np.random.default_rng(0)
    for stated in (None, None, None, freq):
        with warnings.catch_warnings(record=True, action="always") as caught:
            try:
                is_right, told = lag_is_right(*draw_panel(rng, freq, write), freq=stated), []
            except PanelDataError as error:
                is_right, told = False, [str(error)]
        told += [str(warning.message) for warning in caught]
        remedies = ("freq=", "pd.to_datetime", "pd.Categorical", "dtype=", "Remove the", "digits")
        assert is_right or any(remedy in message for message in told for remedy in remedies)
        if request.node.callspec.id in UNAMBIGUOUS:
            assert (is_right, told) == (True, [])


def test_the_unambiguous_spellings_are_among_those_tried():
    assert {case.id for case in cases(ODD, ODD_DATES)} >= UNAMBIGUOUS
