"""The bundled data against the shapes and values that their sources publish."""

import pandas as pd

from panelhet import datasets


def test_cigarettes_are_a_balanced_panel():
    data = datasets.load_cigarettes()
    assert " ".join(data.columns) == "state year price pop pop16 cpi ndi sales pimin"
    assert data.groupby("state")["year"].agg(list).tolist() == [list(range(63, 93))] * 46
    assert data.loc[0, ["price", "cpi", "sales", "pimin"]].tolist() == [28.6, 30.6, 93.9, 26.1]
    assert data.notna().all(axis=None)


def test_texas_housing_keeps_its_gaps():
    data = datasets.load_texas_housing()
    assert len(data) == 8602 == data["region"].nunique() * data["month"].nunique()
    assert data["month"].dtype.kind == "M"
    assert data["month"].max() == pd.Timestamp("2015-07-01")
    gaps = {"price": 616, "sales": 568, "listings": 1424, "inventory": 1467}
    assert data.isna().sum().to_dict() == {"region": 0, "month": 0, **gaps}


def test_king_county_has_a_row_a_sale():
    data = datasets.load_king_county()
    assert data.shape == (21613, 11)
    first = data.loc[0, ["date", "price", "bedrooms"]].tolist()
    assert first == [pd.Timestamp("2014-10-13"), 221900, 3]
    assert data["zipcode"].nunique() == 70


def test_castle_laws_are_staggered_and_stay_in_force():
    data = datasets.load_castle_doctrine()
    assert " ".join(data.columns) == "state year region law homicide_rate population"
    by_state = data.groupby("state")
    assert by_state["year"].agg(list).tolist() == [list(range(2000, 2011))] * 50
    assert by_state["law"].is_monotonic_increasing.all()
    first = data[data["law"] == 1].groupby("state")["year"].min()
    assert first.value_counts().to_dict() == {2006: 1, 2007: 13, 2008: 4, 2009: 2, 2010: 1}
    assert (first.idxmin(), first.idxmax()) == ("Florida", "Montana")
    states = data.groupby("region")["state"].nunique().to_dict()
    assert states == {"Midwest": 12, "Northeast": 9, "South": 16, "West": 13}
    assert data.loc[0, ["homicide_rate", "population"]].tolist() == [7.5939784, 4499293]


def test_proposition_99_treats_california_from_1989():
    data = datasets.load_proposition_99()
    assert " ".join(data.columns) == "state year packs program"
    assert data.groupby("state")["year"].agg(list).tolist() == [list(range(1970, 2001))] * 39
    assert data["program"].eq((data["state"] == "California") & (data["year"] >= 1989)).all()
    california = data[data["state"] == "California"].set_index("year")["packs"]
    assert california[[1975, 1980, 1988]].tolist() == [127.1, 120.2, 90.1]


def test_each_load_is_a_fresh_frame():
    data = datasets.load_cigarettes()
    data["price"] = 0.0
    assert datasets.load_cigarettes()["price"].min() > 0
