import os

import joblib
import pytest
from pandas.testing import assert_frame_equal

from panelhet import GroupedFE
from panelhet.simulation import Design, simulate

distributed = pytest.importorskip("distributed")


def test_a_dask_cluster_gives_the_numbers_of_one_process(tmp_path):
    design = Design.named("uniform", n_entities=20, n_periods=20)
    estimators = {
        "grouped": lambda p: GroupedFE.from_formula("y ~ x", p, entity="entity", time="time").fit()
    }
    path = tmp_path / "run.jsonl"
    simulate(design, estimators, 3, checkpoint=path, progress=False)
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            local_directory=str(tmp_path),
        ) as cluster,
        distributed.Client(cluster),
        joblib.parallel_config("dask"),
    ):
        remote = simulate(design, estimators, 12, checkpoint=path, progress=False)
        where = simulate(design, {"process": lambda panel: os.getpid()}, 4, progress=False)
    local = simulate(design, estimators, 12, progress=False)
    assert os.getpid() not in set(where.draws.estimate)
    assert local.table.failed["grouped"] == 0
    assert_frame_equal(remote.draws, local.draws, check_exact=True)
