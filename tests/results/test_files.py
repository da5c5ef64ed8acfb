"""Saving never costs an earlier file, and loading refuses whatever is not saved results."""

import copy
import io
import os
import pickle
import stat
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from pandas.testing import assert_frame_equal, assert_series_equal

import panelhet
from panelhet import GroupedFE, InteractiveFE, PanelDataError
from tests.full_disk import full_disk
from tests.panels import assert_same_fit, build, make_panel

on_posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX files")


@pytest.fixture(scope="module")
def results():
    return build(InteractiveFE, make_panel(n=12, t=10), n_factors=1).fit()


def test_a_full_disk_leaves_the_old_file_and_nothing_else(results, tmp_path):
    path = tmp_path / "fit.pkl"
    results.save(path)
    before = path.read_bytes()
    for target in (path, tmp_path / "new.pkl"):
        with pytest.raises(OSError, match=target.name), full_disk(2000):
            results.save(target)
    assert path.read_bytes() == before
    assert list(tmp_path.iterdir()) == [path]


@on_posix
def test_links_and_permissions_survive(results, tmp_path):
    real, link, new = tmp_path / "real", tmp_path / "link", tmp_path / ("n" * 250)
    real.write_bytes(b"old")
    usual = real.stat().st_mode
    real.chmod(0o640)
    link.symlink_to("real")
    results.save(link)
    results.save(new)
    assert link.is_symlink()
    assert (stat.S_IMODE(real.stat().st_mode), new.stat().st_mode) == (0o640, usual)
    assert_same_fit(panelhet.load(real), results)


def test_a_read_only_file_is_not_replaced(results, tmp_path):
    path = tmp_path / "fit"
    path.write_bytes(b"old")
    path.chmod(0o444)
    if os.access(path, os.W_OK):
        pytest.skip("this user may write to any file")
    with pytest.raises(PermissionError):
        results.save(path)
    assert path.read_bytes() == b"old"


@on_posix
def test_a_pipe_is_written_to(results, tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    with ThreadPoolExecutor(1) as pool:
        loaded = pool.submit(panelhet.load, pipe)
        results.save(pipe)
    assert pipe.is_fifo()
    assert_same_fit(loaded.result(), results)


def test_open_files_and_an_old_protocol(results):
    file = io.BytesIO()
    results.save(file)
    pickle.dump(results, file, protocol=2)
    file.seek(0)
    for _ in range(2):
        assert_same_fit(panelhet.load(file), results)


def test_what_is_no_path_or_binary_file(results, tmp_path):
    for wrong in (io.StringIO(), None, 3, pickle.dumps(results), b""):
        for call in (results.save, panelhet.load):
            with pytest.raises(PanelDataError, match="binary mode"):
                call(wrong)
    for call in (results.save, panelhet.load):
        with pytest.raises(FileNotFoundError, match="fit'"):
            call(tmp_path / "absent" / "fit")


def test_damage_anywhere_is_refused_or_harmless(results):
    whole, refused = pickle.dumps(results, protocol=4), 0
    positions = [*range(60), *range(60, len(whole), 131), *range(len(whole) - 30, len(whole))]
    for position in positions:
        flipped = bytearray(whole)
        flipped[position] ^= 0x55
        with pytest.raises(PanelDataError, match="damaged"):
            panelhet.load(io.BytesIO(whole[:position]))
        try:
            loaded = panelhet.load(io.BytesIO(flipped))
        except PanelDataError:
            refused += 1
        else:
            assert_series_equal(loaded.resid, results.resid, check_exact=True)
            assert str(loaded.summary()) == str(results.summary())
    assert refused > len(positions) / 2


def test_foreign_files_are_refused_without_being_run(results, tmp_path):
    class Foreign:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "made"),)

    np.savez(arrays := io.BytesIO(), np.ones(3))
    for content in (b"", b"cost,y\n1,2\n", pickle.dumps(Foreign()), arrays.getvalue()):
        (tmp_path / "fit").write_bytes(content)
        with pytest.raises(PanelDataError, match="fit is damaged, or was not written by"):
            panelhet.load(tmp_path / "fit")
    assert not (tmp_path / "made").exists()
    for content in (arrays.getvalue(), b"PK\x03\x04 and no more"):
        with pytest.raises(PanelDataError, match="damaged"):
            panelhet.load(content)


@pytest.mark.parametrize(
    "seed", [np.int64(5), np.uint64(2**63), 2**70, np.random.SeedSequence(5).spawn(1)[0]], ids=str
)
def test_the_seed_is_saved(seed):
    model = build(GroupedFE, make_panel(), n_factors=2, n_proxies=2)
    results = model.fit("bootstrap", {"reps": 30}, rng=seed)
    loaded = pickle.loads(pickle.dumps(results))
    assert loaded.sensitivity(2, 2)["std_error"].tolist() == pytest.approx(results.bse.tolist())


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy])
def test_a_copy_keeps_local_functions_and_is_its_own(duplicate):
    def square(values):
        return values**2

    frame = make_panel()
    model = GroupedFE.from_formula(
        "y ~ square(x)", frame, entity="entity", time="time", metric=lambda a, b: abs(a - b).sum()
    )
    results = model.fit()
    results.remarks = ["mine"]
    twin = duplicate(results)
    assert_series_equal(twin.predict(frame), results.predict(frame))
    assert_frame_equal(twin.group_distances, results.group_distances)
    assert_same_fit(twin.model.fit(), results)
    assert twin.remarks == ["mine"]
    assert (twin.remarks is results.remarks) == (duplicate is copy.copy)
    twin.remove_data()
    assert len(results.resid) == len(frame)
    assert_same_fit(duplicate(twin), results)


@on_posix
@pytest.mark.parametrize("held_results", [False, True])
def test_a_handle_from_before_the_last_save_is_refused(results, tmp_path, held_results):
    path = tmp_path / "fit.pkl"
    results.save(path) if held_results else path.touch()
    with open(path, "rb") as file:
        results.save(path)
        with pytest.raises(PanelDataError, match="saved anew since it was opened"):
            panelhet.load(file)
        assert_same_fit(panelhet.load(file.name), results)
