"""Time panelhet, from data frame to standard errors, and write the manual's tables."""

import argparse
import math
import os
import platform
import warnings
from importlib.metadata import version
from pathlib import Path

from panelhet.simulation.printing import text_table
from tests.benchmarks.growth import categories, growth, large, memory
from tests.benchmarks.several_rows import several_rows
from tests.benchmarks.timing import Case, measure, show
from tests.benchmarks.treatment import policy, policy_scaling

FOLDER = Path(__file__).parents[2] / "docs" / "tables"
TYPICAL, LARGE = Case(2088, 48), Case(100_000, 50, 6)
SMALLER = [Case(100, 100, 20), TYPICAL.but(n_factors=15), Case(1000, 500, 20)]
MODELS = ["InteractiveFE", "GroupedFE"]
PEERS = ["pyInteractiveFixedEffects", "pyfector", "groupedpaneldatamodels"]
POLICY_PEERS = ["diff-diff", "mlsynth"]
CAP = 4
TRENDS = {"trends": 2, "absorb": "C(region):C(time)"}


def cell(name, case, unit=None):
    """Return the time and, in parentheses, its ratio to ``unit``."""
    found = measure(name, case)
    text = show(found.seconds)
    if unit is not None:
        ratio = found.seconds / unit.seconds
        text += f" ({ratio:,.{int(ratio < 100)}f})"
    return text + ", not converged" * math.isnan(found.beta)


def svd_of(case):
    """One measurement for each shape, and a long one: a slow unit would flatter every ratio."""
    return measure("SVD", Case(case.n, case.t), least=1000 if case.n * case.t < 200_000 else 1)


def in_svds(rows, names):
    unit = svd_of(TYPICAL)
    yield "Time (SVDs of 2,088 by 48)", *names
    for label, case in rows.items():
        yield label, *(cell(name, case, unit) for name in names)


def setting():
    yield "Measured with", "Version"
    yield f"Python, on {platform.system()} {platform.machine()}", platform.python_version()
    for package in ("numpy", "scipy", "pandas", "statsmodels", "pyfixest", *PEERS, *POLICY_PEERS):
        yield package, version(package)


def sizes():
    yield "N by T, factors", "SVD", *(f"{name} (SVDs)" for name in MODELS)
    largest = LARGE, LARGE.but(**TRENDS), Case(50, 100_000, 6), Case(10**6, 20, 4)
    for case in [*SMALLER, *largest]:
        label, unit = str(case) + ", with trends" * bool(case.trends), svd_of(case)
        yield label, show(unit.seconds), *(cell(name, case, unit) for name in MODELS)


def features():
    rows = {
        "Balanced": TYPICAL,
        "20% missing": TYPICAL.but(missing=0.2),
        "Cell weights": TYPICAL.but(weights="weight"),
        "An instrument": TYPICAL.but(formula="y ~ [x ~ instrument]"),
        "Trends, region by period": TYPICAL.but(**TRENDS),
        "The same, 20% missing": TYPICAL.but(missing=0.2, **TRENDS),
        "30 categories, absorbed": TYPICAL.but(n_kinds=30, absorb="C(kind)"),
    }
    yield from in_svds(rows, [*MODELS, "NeighborFE", "CCE"])


def gaps():
    many, missing = TYPICAL.but(n_factors=15), TYPICAL.but(missing=0.2)
    rows = {
        "15 factors, balanced": many,
        "15 factors, 20% missing": many.but(missing=0.2),
        "The same, on ``uniform``": many.but(missing=0.2, design="uniform"),
        "30 categories as regressors, 20% missing": missing.but(
            n_kinds=30, formula="y ~ x + C(kind)"
        ),
    }
    yield from in_svds(rows, MODELS)


def peers():
    """Each cell has the time, its ratio to ours, and the distance from the minimum's β."""
    yield "Time, ratio, distance", *map(str, SMALLER)
    for name in ["InteractiveFE, one start", "The paper's alternation", *PEERS]:
        row = []
        for case in SMALLER:
            found, ours = (measure(one, case, CAP) for one in (name, "InteractiveFE, one start"))
            if found is None:
                row.append(f"over {CAP} s")
                continue
            distance = abs(found.beta - measure("InteractiveFE", case).beta)
            row.append(f"{show(found.seconds)}, {found.seconds / ours.seconds:.1f}, {distance:.0e}")
        yield name, *row


def step():
    yield "Given the groups", "GroupedFE", "pyfixest", "Difference in β"
    for case in SMALLER:
        # The first call of pyfixest compiles.
        ours = measure("Grouped step", case)
        theirs = measure("Grouped step in pyfixest", case, least=2)
        difference = f"{abs(ours.beta - theirs.beta):.0e}"
        yield str(case), show(ours.seconds), show(theirs.seconds), difference


def other():
    yield "Task", "Time"
    yield "compare_estimators on the Texas panel", cell("Texas comparison", SMALLER[0])
    yield f"10,000 group resamples, {SMALLER[1]}", cell("10,000 group resamples", SMALLER[1])
    for case in [*SMALLER, Case(100_000, 48, design="plane")]:
        yield f"NeighborFE, {case}", cell("NeighborFE", case)


TABLES = {
    table.__name__.replace("_", "-"): table
    for table in (
        setting,
        sizes,
        features,
        gaps,
        growth,
        large,
        categories,
        memory,
        peers,
        step,
        other,
        several_rows,
        policy,
        policy_scaling,
    )
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m tests.benchmarks", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=TABLES, default=TABLES)
    # The other libraries read these when they are first imported.
    os.environ.update(dict.fromkeys(["NUMBA_NUM_THREADS", "RAYON_NUM_THREADS"], "1"))
    warnings.simplefilter("ignore")
    FOLDER.mkdir(exist_ok=True)
    for name in parser.parse_args().only:
        header, *rows = map(list, TABLES[name]())
        text = text_table(header, rows)
        (FOLDER / f"benchmark-{name}.txt").write_text(text + "\n", encoding="utf-8")
        print(text, end="\n\n", flush=True)
