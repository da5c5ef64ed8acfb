"""``python -m panelhet``, the README's first command."""

import sys

from panelhet.__main__ import main


def test_it_shows_a_slope_and_a_policy_on_one_screen(monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["panelhet"])
    main()
    lines = capsys.readouterr().out.splitlines()
    assert len(lines) <= 48 and max(map(len, lines)) <= 80
    assert "-1.102" in next(line for line in lines if line.startswith("Price elasticity"))
    # Arkhangelsky et al. (2021) have these for difference-in-differences and its synthetic kind.
    packs = next(line for line in lines if line.startswith("Packs a head"))
    assert packs.split()[3:5] == ["-27.3", "-15.6"]
