"""Time panelhet, from data frame to standard errors, and print reStructuredText tables."""

import argparse
from dataclasses import replace

from panelhet.simulation.printing import text_table
from tests.benchmarks.timing import Case, measure

# The panels, and the target for InteractiveFE in SVDs. GroupedFE may take 1.5 times as long.
TARGETS = {
    Case(100, 100, 20): 25,
    Case(2088, 48, 15): 14,
    Case(1000, 500, 20): 6,
    Case(100_000, 50, 6): 8,
    Case(3000, 3000, 50): 1.5,
}
SMALLER = list(TARGETS)[:3]
MODELS = ["InteractiveFE", "GroupedFE"]
PEERS = [
    "pyInteractiveFixedEffects",
    "pyfector, raw",
    "pyfector, demeaned",
    "groupedpaneldatamodels",
]
CAP = 20


def show(seconds):
    return f"{seconds * 1000:.3g} ms" if seconds < 1 else f"{seconds:.3g} s"


def seconds(name, case, **how):
    return measure(name, case, **how).seconds


def sizes():
    yield "N by T, factors", "SVD", *(cell for name in MODELS for cell in (name, "SVDs (target)"))
    for case, target in TARGETS.items():
        unit, row = seconds("SVD", case), []
        for name, allowed in zip(MODELS, (target, 1.5 * target), strict=True):
            row += [show(seconds(name, case)), f"{seconds(name, case) / unit:.1f} ({allowed:g})"]
        yield str(case), show(unit), *row


def peers():
    """Each cell has the time, its ratio to ours, and the distance from the minimum's β."""
    yield "Time, ratio, distance", *map(str, SMALLER)
    for name in ["InteractiveFE, one start", "The paper's alternation", *PEERS]:
        row = []
        for case in SMALLER:
            found, ours = (
                measure(name, case, cap=CAP),
                seconds("InteractiveFE, one start", case, cap=CAP),
            )
            if found is None:
                row.append(f"over {CAP} s")
                continue
            distance = abs(found.beta - measure("InteractiveFE", case).beta)
            row.append(f"{show(found.seconds)}, {found.seconds / ours:.1f}, {distance:.0e}")
        yield name, *row


def step():
    yield "Given the groups", "GroupedFE", "pyfixest", "Difference in β"
    for case in list(TARGETS)[:4]:
        ours, theirs = measure("Grouped step", case), measure("pyfixest", case)
        yield (
            str(case),
            show(ours.seconds),
            show(theirs.seconds),
            f"{abs(ours.beta - theirs.beta):.0e}",
        )


def scaling():
    yield "Time, peak memory in frames, GB of the process", *MODELS
    cases = [
        Case(10_000, 48, 6),
        Case(100_000, 48, 6),
        Case(48, 100_000, 6),
        Case(1_000_000, 20, 4),
    ]
    for case in [*cases, Case(1000, 500, 20, n_dummies=59)]:
        found = [measure(name, case, trace=True) for name in MODELS]
        yield (
            str(case) + ", 60 regressors" * bool(case.n_dummies),
            *(f"{show(one.seconds)}, {one.memory:.1f}, {one.process_gb:.2f}" for one in found),
        )


def missing():
    yield "Balanced, 20% missing, ratio", *MODELS
    for case in [Case(2088, 48, 6), Case(2088, 48, 15)]:
        pairs = [
            (seconds(name, case), seconds(name, replace(case, missing=0.2))) for name in MODELS
        ]
        yield str(case), *(f"{show(full)}, {show(gaps)}, {gaps / full:.1f}" for full, gaps in pairs)


def threads():
    yield "Default threads over one thread", *MODELS
    for case in TARGETS:
        row = []
        for name in MODELS:
            # In turns, since the machine's speed drifts by more than the difference.
            turns = [
                [seconds(name, case, one_thread=one, turn=turn) for one in (False, True)]
                for turn in range(1, 2 if case.n * case.t > 5e6 else 3)
            ]
            default, single = map(min, zip(*turns, strict=True))
            row.append(f"{default / single:.2f}")
        yield str(case), *row


def other():
    yield "Task", "Time"
    yield "compare_estimators on the Texas panel", show(seconds("Texas comparison", SMALLER[0]))
    for name, case in [
        ("10,000 group resamples", SMALLER[1]),
        *(("NeighborFE", c) for c in SMALLER),
    ]:
        yield f"{name}, {case}", show(seconds(name, case))


TABLES = {table.__name__: table for table in (sizes, peers, step, scaling, missing, threads, other)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m tests.benchmarks", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=TABLES, default=TABLES)
    for table in parser.parse_args().only:
        header, *rows = map(list, TABLES[table]())
        print(text_table(header, rows), end="\n\n", flush=True)
