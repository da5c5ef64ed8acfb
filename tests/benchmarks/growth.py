"""How time and memory grow with the rows: short spells, absorbed categories, and bytes a row."""

from tests.benchmarks.timing import Case, alone, frame_of, measure, peak_bytes

MODELS = ["FixedEffects", "InteractiveFE", "GroupedFE", "NeighborFE", "CCE"]
SPELLS = Case(1000, 48, spell=12), Case(10_000, 480, spell=12)
CATEGORIES = [
    Case(n, 40, missing=0.1, n_kinds=n * 4 // 5, absorb="C(kind)") for n in (500, 5000, 50_000)
]
MOVERS = Case(20_000, 10, n_kinds=4000, tenure=10, absorb="C(kind)")
LONG_SPELLS = Case(6000, 480, spell=100, missing=0.008)


def growth():
    yield "Ten times the rows", "Model", "Time", "Ratio", "Memory, MB", "Ratio"
    for label, cases in ("Spells", SPELLS), ("Categories", CATEGORIES[:2]):
        found = [[(measure(m, case), peak_bytes(m, case)) for m in MODELS] for case in cases]
        for name, (before, least), (after, most) in zip(MODELS, *found, strict=True):
            times = f"{before} to {after}", f"{after.seconds / before.seconds:.1f}"
            sizes = f"{least / 1e6:.1f} to {most / 1e6:.0f}", f"{most / least:.1f}"
            yield label, name, *times, *sizes


def categories():
    yield "Categories", "Rows", "FixedEffects", "pyfixest", "Ratio", "Difference in β"
    for case in [*CATEGORIES, MOVERS]:
        # The first call of pyfixest compiles.
        ours, theirs = (measure(name, case, least=3) for name in ("FixedEffects", "pyfixest"))
        label = f"{case.n_kinds:,}" + ", with few movers" * (case is MOVERS)
        times = str(ours), str(theirs), f"{ours.seconds / theirs.seconds:.2f}"
        yield label, f"{len(frame_of(case)):,}", *times, f"{abs(ours.beta - theirs.beta):.0e}"


def large():
    yield f"{len(frame_of(LONG_SPELLS)):,} rows in {LONG_SPELLS}", "Time", "Whole process, MB"
    for name in [*MODELS, "SplitGroupedFE"]:
        timing, most = alone(name, LONG_SPELLS)
        yield name, str(timing), f"{most / 1e6:.0f}"


def memory():
    def per_row(case):
        return [peak_bytes(name, case) / len(frame_of(case)) for name in MODELS]

    gaps = Case(2088, 48, missing=0.2)
    pairs = zip(per_row(gaps), per_row(gaps.but(n_kinds=6, formula="y ~ x + C(kind)")), strict=True)
    rows = {
        "Balanced": per_row(Case(2088, 48)),
        "20% missing": per_row(gaps),
        "The same, for each further regressor": [(six - one) / 5 for one, six in pairs],
        "Spells of 12 in 480 periods": per_row(SPELLS[1]),
        "4,000 absorbed categories": per_row(CATEGORIES[1]),
    }
    yield "Bytes a row", *MODELS
    for label, sizes in rows.items():
        yield label, *(f"{size:,.0f}" for size in sizes)
