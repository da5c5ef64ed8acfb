"""Values from other software and from an independent implementation, on real panels."""

import json
import re
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import panelhet
from panelhet import CCE, InteractiveFE, datasets

FOLDER = Path(__file__).parent / "reference"


def entries(name):
    return json.loads((FOLDER / f"{name}.json").read_text())


def model_of(entry, model, *options):
    if entry["dataset"] == "uk_employment":
        data = pd.read_csv(FOLDER / "uk_employment.csv.gz")
    else:
        data = getattr(datasets, f"load_{entry['dataset']}")()
    data = data.query(entry["query"]) if "query" in entry else data
    given = {name: entry[name] for name in ("entity", "time", *options) if name in entry}
    return model.from_formula(entry["formula"], data, **given)


@pytest.mark.parametrize("entry", entries("least_squares"))
def test_default_starts_find_the_least_squares_minimum(entry):
    model = model_of(entry, InteractiveFE, "n_factors", "effects", "weights")
    if entry["params"] is None:
        results = model.fit()
        assert results.converged
        assert re.search(
            "small penalty.*South Padre Island", " ".join(str(results.summary()).split())
        )
        # The reference is as low as a search got while its fit ran away.
        assert entry["ssr"] < results.ssr <= 1.001 * entry["ssr"]
        return
    results = model.fit()
    assert results.converged
    # The Texas values have seven decimals, which for its coefficients is fewer than six digits.
    expected = pd.Series(entry["params"])
    assert_allclose(results.params[expected.index], expected, rtol=1e-6, atol=5e-8)
    assert results.ssr <= entry["ssr"] * (1 + 1e-9)


def test_starts_report_the_local_minimum_that_a_poor_start_ends_in():
    model = model_of(entries("least_squares")[0], InteractiveFE, "n_factors", "effects")
    assert model.fit().n_minima == 2
    local = model.fit(start_params=[70, 0], n_starts=1)
    assert_allclose(local.params, [75.05, -0.0065], rtol=0.01)
    assert model.fit(start_params=[70, 0]).ssr < local.ssr


@pytest.mark.parametrize("entry", entries("estimators"))
def test_estimators(entry):
    model = model_of(entry, getattr(panelhet, entry["model"]), "n_factors", "n_proxies")
    results = model.fit()
    assert_allclose(results.params, entry["params"], rtol=1e-6)
    for name, expected in entry.items():
        if name.startswith("bse_"):
            assert_allclose(
                model.fit(name[4:].replace("_", "-"), {"small_sample": False}).bse,
                expected,
                rtol=1e-6,
            )
        elif name == "params_jackknife":
            assert_allclose(model.fit(bias_correction="jackknife").params, expected, rtol=1e-6)
        elif name.endswith("_groups"):
            groups = getattr(results, name)
            assert sorted(list(part.index) for _, part in groups.groupby(groups)) == expected


@pytest.mark.filterwarnings("ignore:The averages move")
@pytest.mark.parametrize("entry", entries("cce"))
def test_cce_and_its_cd_statistic(entry):
    results = model_of(entry, CCE, "kind").fit()
    assert_allclose(results.params, entry["params"], rtol=1e-6)
    assert_allclose(results.cd_test().statistic, entry["cd_statistic"], rtol=1e-6)
    # plm multiplies the pooled standard error by the mean over the least periods per entity.
    least, mean, _ = results._description.periods_per_entity
    factor = mean / least if entry["kind"] == "pooled" else 1
    assert_allclose(results.bse * factor, entry["bse"], rtol=1e-6)
