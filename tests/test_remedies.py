"""What a message tells the user to type must run, and mend the fault."""

import ast
import inspect
import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import panelhet
from panelhet import CCE, FixedEffects, PanelDataError
from tests.panels import build, make_panel

FRAME = make_panel().eval("region = entity % 3\nyear = time\ndose = entity % 4\nt = time ** 1.5")
FRAME = FRAME.assign(
    industry=FRAME.index % 5,
    start=np.where(FRAME["dose"], 6 + 3 * FRAME["dose"], np.inf),
    g=2001 + FRAME.index % 7,
    a=FRAME["x"],
    b=FRAME["z"],
    x1=FRAME["x"] + FRAME["z"] ** 2,
    x2=FRAME["z"] + FRAME["x"] ** 2,
    z1=FRAME["x"],
    z2=FRAME["z"],
    **{"a b": FRAME["x"], "my name": FRAME["x"]},
).assign(treated=lambda frame: frame["time"] >= frame["start"])
pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")


def quoted(pattern):
    """Return what matches in the text of the package's messages."""
    found = set()
    for path in Path(panelhet.__file__).parent.rglob("*.py"):
        nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
        docstrings = [node.value for node in nodes if isinstance(node, ast.Expr)]
        for node in set(nodes).difference(docstrings):
            if isinstance(node, ast.Constant) and " " in str(node.value):
                found.update(re.findall(pattern, str(node.value)))
    return sorted(found)
