from functools import partial

import pytest

from bcdf import files
from bcdf.runs.folder import open_run, read_result, run_folder
from bcdf.runs.lock import locked
from tests.runs.deals import IMPOSSIBLE, QUICK, edit_pool, result_in, simulated_deal


@pytest.fixture
def config(tmp_path):
    return simulated_deal(tmp_path / "deal")


@pytest.fixture
def home(tmp_path):
    return tmp_path / "out"


@pytest.fixture
def recompute(bcdf_command, config, home):
    return partial(bcdf_command, "recompute", config, "--out", home, *QUICK)


@pytest.mark.slow
@pytest.mark.parametrize("place", ["disk", "s3"])
def test_no_work_without_a_change_and_a_warm_run_after_one(bcdf_command, config, home, request, place):
    home = str(home) if place == "disk" else request.getfixturevalue("s3_bucket")
    recompute = partial(bcdf_command, "recompute", config, "--out", home, *QUICK, "--keep-stores", 1)
    assert recompute().code == 0
    first, before, stored = run_folder(f"{home}/latest"), read_result(home), files.file_sizes(home)
    unchanged = recompute()
    assert (unchanged.code, unchanged.out) == (0, f"Nothing has changed since {first}.\n")
    assert files.file_sizes(home) == stored

    edit_pool(config, "N002,15.94", "N002,300")
    edit_pool(config, "N011,140.5", "NEW,130")
    done, after = recompute(), read_result(f"{home}/latest")
    changes = after["changes"]
    assert (done.code, after["warm_start"], changes["since"]) == (0, first, first)
    assert (changes["names_added"], changes["names_removed"]) == (["NEW"], ["N011"])
    assert changes["objective"] == {
        "before": before["objective"],
        "after": after["objective"],
        "kind": "spreads",
    }
    assert changes["weights"]["N002"] == after["weights"]["N002"] - before["weights"]["N002"] < 0
    assert any(limit["broken"] for limit in changes["previous_structure"]["limits"].values())
    assert "breaks" in done.out
    assert read_result(first) == before
    assert [f"{home}/stores/{name}" for name in files.list_names(f"{home}/stores")] == after["stores"]
    assert open_run(f"{home}/latest").result == after


def test_latest_moves_only_on_success(recompute, config, home):
    recompute()
    first = result_in(home / "latest")
    for _ in range(2):
        assert recompute(*IMPOSSIBLE).code == 3
        assert len(list((home / "runs").iterdir())) == 2
    edit_pool(config, "N003,121.33", "N003,#N/A")
    assert recompute().code == 2
    edit_pool(config, "N003,#N/A", "N003,130")
    assert recompute("--set", "solver.time_limit=1e-9").code == 4
    assert result_in(home / "latest") == read_result(home) == first
    assert "Resuming" in recompute().err
    assert result_in(home / "latest") == result_in(max((home / "runs").iterdir()))
    assert result_in(home / "latest")["changes"]["objective"]["before"] == first["objective"]


def test_the_stores_of_the_last_solved_runs_are_kept_and_so_are_the_users(recompute, config, home):
    (home / "stores" / "mine.zarr").mkdir(parents=True)
    stores = []
    for seed in (1, 2, 3):
        recompute("--keep-stores", 2, "--set", f"scenarios.seed={seed}", "--set", "structure.risk=bpoe")
        stores += result_in(home / "latest")["stores"]
    assert {str(path) for path in (home / "stores").iterdir()} == {
        *stores[1:],
        str(home / "stores/mine.zarr"),
    }


def test_a_lost_latest_result_means_a_cold_start(recompute, home):
    recompute()
    (home / "latest" / "result.json").write_text("")
    done = recompute("--set", "pool.min_income_bp=80")
    assert (done.code, "Starting cold" in done.err, result_in(home / "latest")["warm_start"]) == (
        0,
        True,
        None,
    )


def test_runs_do_not_overlap_and_commands_do_not_share_a_folder(recompute, bcdf_command, config, home):
    with locked(str(home)):
        assert "in use by another run" in recompute().err
    recompute()
    assert "is a folder of `bcdf recompute`" in bcdf_command("run", config, "--out", home, *QUICK).err
