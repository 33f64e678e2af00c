"""A whole CDO solve, from its simulation on, gives the same bits wherever its passes run."""

from dataclasses import replace
from itertools import count

import pytest

from bcdf.cli.main import main
from bcdf.engine.dask.cluster import ClusterEngine
from bcdf.scenarios.store import Store
from tests.engine import work
from tests.engine.processes import Cluster
from tests.runs.deals import answer, result_in, simulated_deal

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def solve(tmp_path_factory):
    config = simulated_deal(tmp_path_factory.mktemp("solve") / "deal", count=300_000)

    def run(*flags):
        out = tmp_path_factory.mktemp("out")
        assert main(["run", str(config), "--out", str(out), "--no-prefect", *flags]) == 0
        (store,) = (Store.open(path.parent.parent) for path in out.glob("**/values/zarr.json"))
        assert store.chunk_count > 3
        return {**answer(result_in(out)), "scenarios": store.digest}

    return run


@pytest.fixture(scope="module")
def on_threads(solve):
    return solve()


@pytest.mark.parametrize("workers", ["1", "3"])
def test_local_workers_give_the_same_bits_as_threads(solve, on_threads, workers):
    assert solve("--workers", workers) == on_threads


def test_a_worker_killed_in_mid_pass_and_a_late_one_change_nothing(solve, on_threads, tmp_path, monkeypatch):
    passes, run, marker, late = count(1), ClusterEngine._run, tmp_path / "died", []

    def eventful(engine, source, this_pass):
        number, function = next(passes), this_pass.function
        if number == 8:
            this_pass = replace(
                this_pass, function=lambda *given: (function(*given), work.die_once(marker))[0]
            )
        if number == 16:
            late.extend(cluster.add_workers(1, "--nthreads", "2"))
            engine.check()
        return run(engine, source, this_pass)

    monkeypatch.setattr(ClusterEngine, "_run", eventful)
    with Cluster(tmp_path) as cluster:
        cluster.add_workers(2)
        assert solve("--scheduler", cluster.address) == on_threads
    assert marker.exists()
    assert late
