import csv
import json
from functools import partial

import pytest

from tests.runs.deals import QUICK, answer, published, result_in, simulated_deal


@pytest.fixture
def sweep(bcdf_command, tmp_path):
    config = simulated_deal(tmp_path / "deal")
    return partial(bcdf_command, "sweep", config, "--out", tmp_path / "out", *QUICK)


def frontier(folder):
    return json.loads((folder / "frontier.json").read_text())


@pytest.mark.slow
def test_a_frontier_on_one_store_has_the_answers_of_single_runs(sweep, bcdf_command, tmp_path):
    out, over = tmp_path / "out", ("--over", "pool.min_income_bp=90,150,300")
    done = sweep(*over)
    with (out / "frontier.csv").open() as file:
        low, high, impossible = csv.DictReader(file)
    assert (done.code, done.err.count("simulating: 1 of 1")) == (0, 1)
    assert "2 solved, 1 infeasible" in done.out
    assert (low["pool.min_income_bp"], impossible["status"], impossible["objective"]) == (
        "90",
        "infeasible",
        "",
    )
    assert float(low["objective"]) == frontier(out)["points"][0]["objective"] < float(high["objective"])
    bcdf_command("run", tmp_path / "deal" / "deal.toml", "--out", tmp_path / "single", *QUICK)
    assert answer(result_in(out / low["folder"])) == answer(result_in(tmp_path / "single"))
    before = published(out)
    assert "optimising" not in sweep(*over).err
    assert sweep("--over", "pool.min_income_bp=300,400").code == 3
    assert published(out) == before


def test_a_grid_that_was_stopped_goes_on(sweep, tmp_path):
    out, over = tmp_path / "out", ("--over", "structure.risk=bpoe", "--over", "tranches.T2.limit=0.15,0.2")
    assert sweep(*over, "--set", "solver.time_limit=1e-9").code == 4
    assert sweep(*over).err.count("Resuming") == 2
    points = frontier(out)["points"]
    assert [list(point["values"].values()) for point in points] == [["bpoe", 0.15], ["bpoe", 0.2]]
    assert points[0]["objective"] > points[1]["objective"]


def test_a_value_that_is_a_path_stays_inside_the_folder(sweep, tmp_path):
    sweep("--over", "pool.file=../deal/pool.csv,./pool.csv", "--set", "pool.min_income_bp=300")
    assert len(list((tmp_path / "out" / "points").glob("*/result.json"))) == 2


@pytest.mark.parametrize(
    ("over", "message"),
    [
        ("pool.max_weight=0.25,7", "pool.max_weight must be at most 1"),
        ("pool.max_weight=0.25,0.25", "each given once"),
        ("pool.max_weight=", "one or more values"),
        ("cluster.workers=1,2", "one cluster"),
    ],
)
def test_every_point_is_checked_before_any_is_solved(sweep, tmp_path, over, message):
    done = sweep("--over", over)
    assert (done.code, message in done.err, (tmp_path / "out").exists()) == (2, True, False)
