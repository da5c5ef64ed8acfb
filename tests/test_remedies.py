"""What a message tells the user to type must run. The code is taken from the messages' own text."""

import ast
import functools
import inspect
import io
import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import panelhet
from panelhet import CCE, FixedEffects, GroupedFE, InteractiveFE, PanelDataError, TreatmentEffects
from tests.panels import build, make_panel

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
FRAME = make_panel().eval("region = entity % 3\nyear = time\nt = time ** 1.5")
FRAME["start"] = np.where(FRAME["region"], 6 + 3 * FRAME["region"], np.inf)
FRAME = FRAME.assign(a=FRAME["x"], b=FRAME["z"], industry=FRAME.index % 5, g=2001 + FRAME.index % 7)
FRAME = FRAME.assign(treated=FRAME["time"] >= FRAME["start"]).eval("dose = treated / 2")


@functools.cache
def messages():
    found = set()
    for path in Path(panelhet.__file__).parent.rglob("*.py"):
        nodes = set(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
        nodes -= {node.value for node in nodes if isinstance(node, ast.Expr)}  # docstrings
        found |= {n.value for n in nodes if isinstance(n, ast.Constant) and " " in str(n.value)}
    return "\n".join(text for text in found if isinstance(text, str))


def quoted(pattern):
    return sorted(set(re.findall(pattern, messages())))


def takes(function, name):
    return name in inspect.signature(function).parameters


def test_every_quoted_option_is_taken_by_some_model():
    models = [FixedEffects, CCE, InteractiveFE, GroupedFE, TreatmentEffects]
    options = quoted(r"\b(?!entity|time|endog|instr)(\w+)=('[^'\n]*'|\d+\b|True|False)")
    tried, failed, frame = 0, {}, FRAME.query("entity < 20 and time < 16")
    for name, text in options:
        given, errors = {name: ast.literal_eval(text)}, []
        for model in (m for m in models if takes(m, name) or takes(m.fit, name)):
            of_model, of_fit = ({}, given) if takes(model.fit, name) else (given, {})
            formula = "y ~ lag(y) + x"
            if model is TreatmentEffects:
                factors = {"n_factors": 1} if text == "'interactive'" else {}
                formula, of_model = "y ~ 1", {"start": "start", **factors, **of_model}
            try:
                quick = {"cov_kwds": {"reps": 20}} if text == "'bootstrap'" else {}
                build(model, frame, formula, **of_model).fit(**of_fit, **quick)
                tried, errors = tried + 1, []
                break
            except PanelDataError as error:
                errors.append(error)
        failed |= {f"{name}={text}": errors} if errors else {}
    assert not failed
    assert tried > 15


def test_every_quoted_term_and_formula_is_fitted():
    terms = quoted(r"\b(?:lag|diff|event|C|I|Q|bs|np\.log)\((?:[^()\n]|\([^()\n]*\))+\)")
    # These show where a call goes, and need a column of another kind.
    terms = [term.replace("(lag(x))", "(lag(treated))") for term in terms]
    formulas = [*(f"y ~ {term}" for term in terms), *quoted(r"'(y ~ [^'\n]+)'")]
    assert len(formulas) > 20
    rng = np.random.default_rng(0)
    for formula in formulas:
        names = {*re.findall(r"[a-z]\w*", formula), *re.findall(r"Q\('(.*?)'\)", formula)}
        more = {name: 1 + rng.random(len(FRAME)) for name in sorted(names - {*FRAME, "np"})}
        frame = FRAME.assign(x=np.exp(FRAME["x"] / 5), w=1 + rng.random(len(FRAME)), **more)
        results = build(FixedEffects, frame, formula, effects="none", weights=None).fit("nonrobust")
        assert np.isfinite(results.params).all(), formula


def complaint(data, formula="y ~ x", fit=(), **options):
    options = {"entity": "entity", "time": "time", **options}
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            FixedEffects.from_formula(formula, data, **options).fit(**dict(fit))
        except PanelDataError as error:
            return str(error)
    return " ".join(str(warning.message) for warning in caught)


def code_in(message, pattern):
    return re.search(pattern, message)[0]


def test_quoted_pandas_calls_mend_their_faults():
    data = FRAME.assign(date=pd.Timestamp("2000") + pd.to_timedelta(31 * FRAME["time"], "D"))
    swapped, keys = data.set_index(["date", "entity"]), {"entity": None, "time": None}
    code = code_in(complaint(swapped, **keys), r"data\.swaplevel\(\)")
    assert not complaint(eval(code, {"data": swapped}), **keys)

    exact = data.assign(date=data["date"] + pd.to_timedelta(data["entity"], "min"))
    code = code_in(complaint(exact, time="date"), r"data\['date'\]\S+\)")
    assert not complaint(exact, time=eval(code, {"data": exact}), aggregate="mean")

    typed = data["entity"].map("Firm {}".format).mask(data.index == 5, "firm 0 ")
    code = code_in(complaint(data, entity=typed), r"\.astype\S+\)")
    assert not complaint(data, entity=eval("typed" + code))

    elsewhere = data["w"].set_axis(data.index + 5)
    code = code_in(complaint(data, weights=elsewhere), r"\.to_numpy\(\)")
    assert not complaint(data, weights=eval("elsewhere" + code))

    code = code_in(complaint(data, fit={"cov_kwds": {"groups": "region^era"}}), r"data\..*\(\)")
    assert not complaint(data, fit={"cov_kwds": {"groups": eval(code)}})

    text = data.assign(time=[f"{2000 + t // 12}.{t % 12 + 1}" for t in data["time"]]).to_csv()
    code = code_in(complaint(pd.read_csv(io.StringIO(text))), r"pd\.read_csv\(.*\)")
    assert not complaint(eval(code.replace("...", "io.StringIO(text)")), "y ~ lag(x)")


@pytest.mark.parametrize(
    ("formula", "absorb", "pattern", "mended"),
    [
        ("y ~ x**2", None, r"I\(.*\)", ("y ~ {}", None)),
        ("y ~ x-z", None, r"Q\('x-z'\)", ("y ~ {}", None)),
        ("y ~ x + Intercept", None, r"Q\('Intercept'\)", ("y ~ x + {}", None)),
        ("y ~ x + written", None, r"C\(written\)", ("y ~ x + {}", None)),
        ("y ~ x", "industry:g", r"C\(industry\):C\(g\)", ("y ~ x", "{}")),
        ("y ~ x", "industry:g", r"I\(.*\)", ("y ~ x", "{}")),
        ("y ~ event(dose)", None, r"event\(dose > 0\)", ("y ~ {}", None)),
        ("y ~ C(year):size", None, r"(?<=absorb=')\w+", ("y ~ C(year):dose", "{}")),
    ],
)
def test_a_remedy_in_the_users_own_words_mends_the_formula(formula, absorb, pattern, mended):
    data = FRAME.assign(Intercept=FRAME["z"], written=FRAME["g"].astype(str), **{"x-z": FRAME["z"]})
    data = data.eval("size = entity / 7")
    data["dose"] = data["size" if "size" in formula else "dose"]
    code = code_in(complaint(data, formula, absorb=absorb), pattern)
    assert not complaint(data, mended[0].format(code), absorb=mended[1] and mended[1].format(code))
