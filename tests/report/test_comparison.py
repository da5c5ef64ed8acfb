import pickle

import numpy as np
import pytest

from panelhet.exceptions import OptionError
from panelhet.report.comparison import Comparison, compare
from panelhet.report.comparison import Tested as WithTest
from tests.report.fakes import Fake, ten_fits

FORMATS = ["as_text", "as_latex", "as_html", "as_markdown", "as_csv"]


@pytest.fixture
def fits():
    return {
        "A": Fake({"x": (0.5, 0.1), "C(g)[T.b]": (0.18, 0.1), "C(g)[T.c]": (0.22, 0.1)}),
        "B": Fake({"z": (3e-9, 4e-10), "x": (0.1, 0.1)}, correction="Jackknife"),
    }


def terms(frame):
    return list(frame.xs("estimate", level="statistic").index)


def test_frames_hold_each_fit_s_own_numbers(fits):
    table = compare(fits, keep="x", rename={"x": "y"}, alpha=0.1)
    assert table.results == fits
    assert list(table.params.index) == ["x", "C(g)[T.b]", "C(g)[T.c]", "z"]
    for name, fit in fits.items():
        for what in ("params", "bse", "pvalues"):
            assert getattr(table, what)[name].dropna().to_dict() == getattr(fit, what).to_dict()
        for given, alpha in ((None, 0.1), (0.01, 0.01)):
            bounds = table.conf_int(given)[name].loc[fit.params.index, ["lower", "upper"]]
            np.testing.assert_array_equal(bounds, fit.conf_int(alpha))


def test_cells(fits):
    frame = compare(fits).as_frame()
    assert frame.loc["x"].to_numpy().tolist() == [["0.500", "0.100"], ["(0.100)", "(0.100)"]]
    assert frame.loc["z"].to_numpy().tolist() == [["", "3.00e-09"], ["", "(4.0e-10)"]]
    assert frame.loc["Bias correction", ""].tolist() == ["", "Jackknife"]
    assert not {"Neighbors", "Weights", "Converged"} & set(frame.index.get_level_values("term"))


def test_stars_and_intervals(fits):
    table = compare(fits, digits=2)
    assert "*" not in table.as_text()
    # With t(43), the three p-values of A are below 0.001, 0.079 and 0.033.
    starred = table.as_frame(stars=True).xs("estimate", level="statistic")["A"]
    assert starred.tolist() == ["0.50***", "0.18*", "0.22**", ""]
    assert "* p<0.05, ** p<0.001." in table.as_text(stars=[0.001, 0.05])
    assert table.as_frame(intervals=True).loc[("x", "interval"), "A"] == "[0.30, 0.70]"
    text = table.as_text(intervals=True, alpha=0.1)
    assert "[0.33, 0.67]" in text
    assert "90% confidence intervals" in text


def test_keep_drop_and_rename(fits):
    table = compare(fits, keep=iter(["z", "C(g)"]))
    assert terms(table.as_frame()) == ["z", "C(g)[T.b]", "C(g)[T.c]"]
    assert terms(table.as_frame(drop="C(g)[T.b]", rename={"z": "Z"})) == ["Z", "C(g)[T.c]"]
    assert terms(table.as_frame(keep=None, drop="C(g)")) == ["x", "z"]
    assert terms(table.as_frame()) == ["z", "C(g)[T.b]", "C(g)[T.c]"]


def test_rename_joins_terms_of_different_fits():
    fits = [Fake({"const": (1, 0.5)}), Fake({"Intercept": (2, 0.5)})]
    frame = compare(fits, rename={"const": "Intercept"}).as_frame()
    assert frame.loc["Intercept", "estimate"].to_dict() == {"(1)": "1.000", "(2)": "2.000"}
    assert frame.loc["Estimator", ""].tolist() == ["Grouped fixed effects"] * 2


@pytest.mark.parametrize("method", FORMATS)
def test_every_format_shows_failures_outcomes_and_notes(method):
    fits = {"A": Fake(), "B": Fake(converged=False, outcome="wage")}
    text = getattr(Comparison(fits, notes=["Split: too few periods."]), method)()
    for phrase in ("B (!)", "(!) The solver", "wage", "np.log(price)", "Split: too few"):
        assert phrase in text


def test_each_note_stands_once():
    fits = {"A": Fake(notes=("Two.",)), "B": Fake(notes=("Two.",)), "C": Fake(notes=("One.",))}
    assert Comparison(fits, notes=["C: One."]).notes == [
        "Rows left out: 616 (missing values).",
        "A, B: Two.",
        "C: One.",
    ]
    assert Comparison(fits, notes=["A, B: Two."]).notes[1:] == ["C: One.", "A, B: Two."]
    assert Comparison(fits, notes=["A, B, C: All."]).notes[-1] == "All."


@pytest.mark.parametrize("width", [60, 72, 100, 200])
@pytest.mark.parametrize("options", [{}, {"stars": True}, {"intervals": True}])
def test_wide_tables_are_stacked_and_lose_nothing(width, options):
    table = compare(ten_fits(), width=width, **options)
    text = str(table)
    assert max(map(len, text.splitlines())) <= width
    estimates = [line.split()[1:] for line in text.splitlines() if line.startswith("inventory")]
    in_order = [cell for line in estimates for cell in line]
    assert in_order == table.as_frame().loc["inventory", "estimate"].tolist()
    assert "7,986" in text


def test_columns_line_up_under_wide_characters():
    lines = str(compare({"A": Fake({"価格": (1, 0.5), "abcd": (1, 0.5)})})).splitlines()
    assert lines[3].replace("価格", "abcd") == lines[5]


def test_display_and_pickle(fits):
    table = compare(fits, caption="Prices")
    assert repr(table) == table.as_text() == str(pickle.loads(pickle.dumps(table)))
    assert table._repr_html_() == table.as_html()
    assert r"\caption{Prices}" in table.as_latex()
    assert r"\begin{table}" not in table.as_latex(caption=None)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"star": True}, "Did you mean 'stars'"),
        ({"keep": ["x", "C(h)[T.b]"]}, r"Did you mean 'C\(g\)\[T.b\]'"),
        ({"drop": "xx"}, "drop names 'xx'"),
        ({"rename": {"X": "y"}}, "Did you mean 'x'"),
        ({"rename": {"z": "x"}}, "'B' has each"),
        ({"rename": ["a"]}, "rename must be a dict"),
        ({"keep": "x", "drop": "x"}, "no term to show"),
        ({"keep": 3}, "a term or a list"),
        ({"alpha": 5}, "between 0 and 1"),
        ({"stars": [5, 1]}, "stars must be"),
        ({"intervals": 0.9}, "intervals must be True or False"),
        ({"digits": -1}, "digits must be"),
        ({"caption": 3}, "caption must be text"),
        ({"label": "a}b"}, "cannot refer"),
    ],
)
def test_bad_options_fail_wherever_they_are_given(fits, options, message):
    with pytest.raises(OptionError, match=message):
        compare(fits, **options)
    with pytest.raises(OptionError, match=message):
        compare(fits).as_latex(**options)


@pytest.mark.parametrize(
    ("results", "message"),
    [({}, "no fits"), (Fake(), "as a dict"), ("A", "as a dict"), ({"A": 3}, "'A' has type int")],
)
def test_bad_results(results, message):
    with pytest.raises(OptionError, match=message):
        compare(results)


def test_outcomes_and_facts_can_be_renamed_or_dropped(fits):
    labels = {"np.log(price)": "Log price", "region": "Region", "Observations": "N", "x": "X"}
    table = compare(fits, rename=labels, drop=["Proxies", "z"])
    frame = table.as_frame(rename={"C(g)[T.b]": "B"})
    assert terms(frame) == ["X", "B", "C(g)[T.c]"]
    facts = frame.xs("", level="statistic")["A"]
    assert facts[["Outcome", "Clustered by", "N"]].tolist() == ["Log price", "Region", "7,986"]
    assert not {"Proxies", "Observations"} & set(facts.index)
    with pytest.raises(OptionError, match="two rows of facts the same label"):
        table.as_text(rename={"Periods": "N"})


def test_a_failure_stays_marked_without_its_row():
    text = compare({"A": Fake(converged=False)}, drop="Converged").as_text()
    assert "A (!)" in text
    assert "(!) The solver did not converge." in text
    assert "Converged" not in text


def test_stars_stand_apart_from_an_exponent(fits):
    assert r"3.00$\times10^{-9}$\,$^{***}$" in compare(fits, stars=True).as_latex()


@pytest.mark.parametrize(
    ("option", "remedy"), [("order", "keep="), ("notes", r"compare\(\)"), ("title", "caption")]
)
def test_options_of_other_tables_get_their_remedy(fits, option, remedy):
    with pytest.raises(OptionError, match=remedy):
        compare(fits).as_text(**{option: "x"})


def test_rows_for_the_specification():
    plain = Fake()
    rich = Fake(trends=5, absorbed="C(a):C(b)", instruments=("z", "w"), first_stage_f={"x": 9.96})
    cells = compare([plain, rich], rename={"C(a):C(b)": "A by B"}).as_frame().droplevel(1)
    rows = ["Entity trends", "Absorbed", "Instruments", "First-stage F"]
    assert cells.loc[rows, "(2)"].tolist() == ["Degree 5", "A by B", "z, w", "10.0"]
    assert cells.loc[rows, "(1)"].tolist() == [""] * 4
    several = compare([Fake(first_stage_f={"x": 23.44, "w": 8})])
    assert "23.4, 8.0" in several.as_text()
    assert "are for x, w, in that order" in several.notes[-1]
    assert not compare([plain]).as_frame().index.isin(rows, level=0).any()


def test_the_hausman_row_is_a_fact_like_any_other(fits):
    table = Comparison({"A": fits["A"], "B": WithTest(fits["B"], 0.0312)})
    assert table.results == fits
    assert table.as_frame().loc["Hausman p-value", ""].tolist() == ["", "0.031"]
    renamed = table.as_text(rename={"Hausman p-value": "Same as FE"})
    assert "Same as FE" in renamed
    assert "against two-way effects" in renamed
    assert "Hausman" not in table.as_text(drop="Hausman p-value")


@pytest.fixture
def dynamic():
    short = {"lag(y)": (0.5, 0.1), "x": (1.0, 0.1), "w": (0.1, 0.1)}
    return {
        "Static": Fake({"x": (1.5, 0.1)}),
        "Dynamic": Fake(short, long_run={"x": (-2.0, 0.9), "w": (0.2, 0.3)}),
    }


def test_long_run_rows(dynamic):
    table = compare(dynamic, digits=2)
    assert terms(table.as_frame()) == ["x", "lag(y)", "w"]
    cells = table.as_frame(long_run=True, stars=True)
    assert terms(cells) == ["x", "lag(y)", "w", "x, long run", "w, long run"]
    # t(43) gives 2.22 a p-value of 0.032, and has the 95th percentile 1.6811.
    assert cells.loc["x, long run"].to_numpy().tolist() == [["", "-2.00**"], ["", "(0.90)"]]
    cells = table.as_frame(long_run=True, intervals=True, alpha=0.1)
    assert cells.loc["x, long run", "Dynamic"].tolist() == ["-2.00", "[-3.51, -0.49]"]


@pytest.mark.parametrize(
    ("options", "shown"),
    [
        ({"keep": "x", "rename": {"x": "Price"}}, ["Price", "Price, long run"]),
        ({"keep": ["x, long run", "x"]}, ["x, long run", "x"]),
        ({"keep": "x, long run", "rename": {"x, long run": "Elasticity"}}, ["Elasticity"]),
        ({"drop": ["w", "lag(y)"]}, ["x", "x, long run"]),
        ({"drop": ["w, long run", "lag(y)"]}, ["x", "w", "x, long run"]),
    ],
)
def test_long_run_rows_follow_their_regressors(dynamic, options, shown):
    assert terms(compare(dynamic, long_run=True, **options).as_frame()) == shown


def test_long_run_rows_need_a_dynamic_fit(fits):
    with pytest.raises(OptionError, match=r"no column has such a row.*lagged outcome"):
        compare(fits, long_run=True)
