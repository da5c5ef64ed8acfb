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


def test_each_load_is_a_fresh_frame():
    data = datasets.load_cigarettes()
    data["price"] = 0.0
    assert datasets.load_cigarettes()["price"].min() > 0
