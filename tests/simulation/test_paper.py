import pytest

from panelhet import InteractiveFE
from panelhet.simulation import simulate
from panelhet.simulation.__main__ import main
from panelhet.simulation.paper import LAGGED, MAIN, SIZES, main_table, matches


def classical_ols(panel):
    """The paper's mean standard error for OLS is the classical one. White's is 8% higher."""
    keys = {"entity": "entity", "time": "time", "n_factors": 0, "effects": "none"}
    return InteractiveFE.from_formula("y ~ x - 1", panel, **keys).fit("nonrobust")


def test_rows_of_the_first_table():
    part = main_table(as_printed=False).parts["100"]
    chosen = {name: part.estimators[name] for name in ("Fixed effects", "LS 20", "Grouped")}
    result = simulate(part.design, chosen | {"OLS": classical_ols}, 40, progress=False)
    assert len(result.table) == 6
    for name, row in result.table.iterrows():
        bias, sd, mean_se = MAIN["100"][name][:3]
        assert row.failed == row.not_converged == 0
        # Three and a half Monte Carlo standard errors, by the paper's own spread.
        assert row.bias == pytest.approx(bias, abs=3.5 * sd / 40**0.5)
        assert row.sd == pytest.approx(sd, rel=3.5 / 80**0.5)
        assert row.mean_se == pytest.approx(mean_se, rel=0.05)


@pytest.mark.parametrize(
    ("measure", "theirs", "inside", "outside"),
    [
        ("bias", 0.002, -0.0009, 0.0051),
        ("bias", -0.4, -0.419, -0.379),
        ("sd", 0.02, 0.0181, 0.0221),
        ("mean_se", 0.01, 0.0109, float("nan")),
    ],
)
def test_tolerances(measure, theirs, inside, outside):
    assert matches(measure, inside, theirs)
    assert not matches(measure, outside, theirs)


@pytest.mark.parametrize(
    ("table", "figures"),
    [("main", MAIN), ("sizes", SIZES), ("lagged", LAGGED)],
)
def test_the_command_prints_every_row(table, figures, capsys):
    main([table, "--reps", "2"])
    lines = capsys.readouterr().out.splitlines()
    assert not any("n/a" in line or "failed" in line for line in lines)
    for rows in figures.values():
        for name, (bias, *_) in rows.items():
            assert any(line.startswith(name) and f"({bias:.4f})" in line for line in lines)


def test_the_command_prints_from_checkpoints_and_keeps_designs_apart(tmp_path, capsys):
    def output(*more):
        main(["sizes", "--only", "20", "--reps", "3", "--checkpoint", str(tmp_path), *more])
        return capsys.readouterr().out

    first, as_printed = output(), output("--as-printed")
    assert first != as_printed
    assert "n/a" not in as_printed
    assert output("--no-run") == output() == first
    with pytest.raises(SystemExit, match="n_starts must be"):
        output("--starts", "0")
    with pytest.raises(SystemExit, match="has seed=0, not 1"):
        output("--seed", "1")
    with pytest.raises(SystemExit, match=r"has 'sizes-20', .*repeat that run's options"):
        output("--no-run", "--starts", "1")
    with pytest.raises(SystemExit, match="takes a folder"):
        output("--checkpoint", __file__)
    with pytest.raises(SystemExit, match="n_jobs cannot be 0"):
        output("--jobs", "0")
    with pytest.raises(SystemExit, match="--no-run needs --checkpoint"):
        main(["main", "--no-run"])
