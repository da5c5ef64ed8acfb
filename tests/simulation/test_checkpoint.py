import dataclasses
import subprocess
import sys
from pathlib import Path

import pytest
from pandas.testing import assert_frame_equal

from panelhet.exceptions import OptionError, PanelDataError
from panelhet.simulation import Estimate, Simulation
from tests.full_disk import full_disk
from tests.simulation.toys import DESIGN, ESTIMATORS, fragile, run, slope


@pytest.fixture
def path(tmp_path):
    return tmp_path / "runs" / "toy.jsonl"


def assert_same(result, expected):
    assert_frame_equal(result.draws, expected.draws, check_exact=True)


def counting(calls, interrupt_at=None):
    def counted(panel):
        if len(calls) == interrupt_at:
            raise KeyboardInterrupt
        calls.append(panel)
        return slope(panel)

    return ESTIMATORS | {"slope": counted}


def test_an_interrupted_run_resumes_without_refitting(path):
    with pytest.raises(KeyboardInterrupt):
        run(estimators=counting([], interrupt_at=12), checkpoint=path)
    assert_same(Simulation.load(path), run(12))
    calls = []
    assert_same(run(estimators=counting(calls), checkpoint=path), run())
    assert 8 < len(calls) <= 8 + len(ESTIMATORS)  # the rest, and the check of the file


def test_a_killed_run_keeps_what_it_finished(path):
    script = """
import itertools, os, sys
from toys import ESTIMATORS, run, slope
calls = itertools.count()
def dying(panel):
    return os._exit(9) if next(calls) == 7 else slope(panel)
run(estimators=ESTIMATORS | {"slope": dying}, checkpoint=sys.argv[1])
"""
    here = Path(__file__).parent
    assert subprocess.run([sys.executable, "-c", script, path], cwd=here).returncode == 9
    assert Simulation.load(path).reps == 7
    assert_same(run(checkpoint=path), run())


@pytest.mark.parametrize("cut", [1, 2, 40])
def test_a_line_cut_short_is_redone(path, cut):
    run(10, checkpoint=path)
    path.write_bytes(path.read_bytes()[:-cut])
    assert Simulation.load(path).reps == 9
    assert_same(run(checkpoint=path), run())
    assert_same(Simulation.load(path), run())


def test_gaps_left_by_parallel_workers_are_filled(path):
    run(checkpoint=path)
    header, *lines = path.read_text().splitlines(keepends=True)
    path.write_text("".join([header, *lines[::-3]]))
    assert_same(run(checkpoint=path), run())


def test_a_run_extends_and_shortens(path):
    run(10, checkpoint=path)
    assert_same(run(30, checkpoint=str(path)), run(30))
    assert_same(run(5, checkpoint=path), run(5))
    assert Simulation.load(path).reps == 30


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"seed": 1}, "has seed=0, not 1"),
        ({"truth": 2}, "has truth=1.0, not 2.0"),
        ({"term": "z", "truth": 1}, "has term='x'"),
        ({"design": dataclasses.replace(DESIGN, n_periods=6)}, "another design"),
        ({"design": dataclasses.replace(DESIGN, h=lambda a, b: a * b)}, "another design"),
        ({"estimators": {"slope": slope}}, "other estimators: 'slope', 'halves'"),
        ({"estimators": ESTIMATORS | {"slope": lambda p: slope(p[1:])}}, "numbers for 'slope'"),
        (
            {"estimators": ESTIMATORS | {"slope": lambda p: Estimate(slope(p).value, 1)}},
            "numbers for 'slope'",
        ),
        ({"estimators": ESTIMATORS | {"halves": lambda p: fragile(p[:-1])}}, "for 'halves'"),
    ],
)
def test_another_runs_checkpoint_is_refused_and_kept(path, changes, message):
    run(checkpoint=path)
    before = path.read_bytes()
    with pytest.raises(PanelDataError, match=message):
        run(30, checkpoint=path, **changes)
    assert path.read_bytes() == before


@pytest.mark.parametrize(
    "content", [b"a,b\n1,2\n", b"no newline", b"{}\n", b"[1]\n", b"\xff\x00\n"]
)
def test_other_files_are_refused_and_kept(tmp_path, content):
    path = tmp_path / "precious"
    path.write_bytes(content)
    with pytest.raises(PanelDataError, match="not a checkpoint"):
        run(checkpoint=path)
    assert path.read_bytes() == content


def test_a_run_that_stops_at_once_does_not_claim_the_file(path):
    with pytest.raises(OptionError):
        run(estimators={"wrong": lambda panel: None}, checkpoint=path)
    assert_same(run(checkpoint=path), run())


def test_failures_of_an_estimator_since_mended_are_not_kept(path):
    def buggy(panel):
        if not panel.equals(first):
            raise RuntimeError("bug")
        return slope(panel)

    panels = []
    run(1, estimators=counting(panels))
    first = panels[0]
    assert run(estimators={"slope": buggy}, checkpoint=path).table.at["slope", "failed"] == 19
    with pytest.raises(PanelDataError, match="other numbers for 'slope' in replication 1"):
        run(estimators={"slope": slope}, checkpoint=path)


@pytest.mark.parametrize(("n_finished", "room"), [(0, 50), (5, 50), (5, 700)])
def test_a_full_disk_costs_no_finished_replication(path, n_finished, room):
    before = b""
    if n_finished:
        run(n_finished, checkpoint=path)
        before = path.read_bytes()
    with pytest.raises(OSError, match="too large"), full_disk(len(before) + room):
        run(checkpoint=path)
    assert path.read_bytes().startswith(before)
    assert_same(run(checkpoint=path), run())
