import csv
import json
import shutil
from functools import partial

import pytest

from bcdf import files
from bcdf.errors import InputError
from bcdf.runs.folder import open_folder, open_run, read_result
from bcdf.solver.checkpoints import read_checkpoint
from bcdf.version import __version__
from tests.runs.deals import IMPOSSIBLE, QUICK, answer, edit_pool, published, result_in, simulated_deal

AT_ONCE = ("--set", "solver.time_limit=1e-9")


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


@pytest.fixture
def run(bcdf_command, deal, out):
    return partial(bcdf_command, "run", deal, "--out", out, *QUICK)


def test_the_result_holds_the_answer_and_how_it_was_made(bcdf_command, deal, out):
    done = bcdf_command("run", deal, "--out", out, "--no-prefect", "--set", "structure.risk=bpoe")
    result = result_in(out)
    assert (done.code, result["format_version"], result["status"]) == (0, 1, "solved")
    assert result["objective"] == pytest.approx(726.852496, rel=1e-6)
    assert 0 < result["timing"]["solve_seconds"] < result["timing"]["total_seconds"]
    assert result["config"]["structure"]["risk"] == "bpoe"
    assert result["config"]["solver"]["tolerance"] == 1e-6
    assert set(result["inputs"]) == {"pool.file", "scenarios.file"}
    assert result["versions"]["bcdf"] == __version__
    assert sorted(published(out)) == sorted(["result.json", *result["files"]])
    with (out / "weights.csv").open() as file:
        assert {row["name"]: float(row["weight"]) for row in csv.DictReader(file)} == result["weights"]
    with (out / "attachments.csv").open() as file:
        assert {name: list(map(float, row)) for name, *row in list(csv.reader(file))[1:]} == result[
            "attachments"
        ]


@pytest.mark.slow
def test_a_finished_folder_is_not_solved_again_unless_fresh(run, out):
    run()
    before = published(out)
    again = run("--set", "solver.time_limit=5")
    assert (again.code, "optimising" in again.err, "Attachments" in again.out) == (0, False, True)
    assert published(out) == before
    (out / "weights.csv").unlink()
    assert "optimising" not in run().err
    assert published(out)["weights.csv"] == before["weights.csv"]
    assert "optimising" in run("--fresh").err
    assert answer(result_in(out)) == answer(json.loads(before["result.json"]))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "code", "status"),
    [
        (("--set", "pool.max_weight=x"), 2, None),
        (("--set", "pool.file=absent.csv"), 2, None),
        (("--warm-start", "absent"), 2, None),
        (IMPOSSIBLE, 3, "infeasible"),
        (("--fresh", *AT_ONCE), 4, "limit"),
    ],
)
def test_nothing_but_a_solved_run_replaces_a_solved_result(run, out, flags, code, status):
    run()
    before = published(out)
    done = run(*flags)
    assert done.code == code
    assert published(out) == before
    if status:
        assert result_in(out / "attempt")["status"] == status
        assert "untouched" in done.err
    assert run("--set", "pool.min_income_bp=80").code == 0
    assert result_in(out)["config"]["pool"]["min_income_bp"] == 80
    assert not (out / "attempt").exists()


def test_an_impossible_deal_names_its_rules_each_time(run, out):
    for _ in range(2):
        done = run(*IMPOSSIBLE)
        assert (done.code, result_in(out)["status"]) == (3, "infeasible")
        assert "pool.min_income_bp" in done.err
        assert "pool.max_weight" in done.err


@pytest.mark.slow
def test_a_run_that_keeps_meeting_its_time_limit_gets_to_the_same_bits(
    run, bcdf_command, deal, out, tmp_path
):
    bcdf_command("run", deal, "--out", tmp_path / "straight", *QUICK)
    passes, seconds = [], []
    for _ in range(8):
        done = run(*AT_ONCE)
        assert (done.code, "solver.time_limit" in done.err, "same command" in done.err) == (4, True, True)
        passes.append(result_in(out)["passes"])
        seconds.append(read_checkpoint(max((out / "checkpoints").iterdir())).notes["solve_seconds"])
    assert passes[-1] > passes[0]
    assert seconds == sorted(seconds)
    assert run().code == 0
    assert result_in(out)["resumed"]
    assert answer(result_in(out)) == answer(result_in(tmp_path / "straight"))


def test_a_damaged_checkpoint_and_result_cost_one_step(run, out):
    run()
    before = result_in(out)
    newest = max((out / "checkpoints").iterdir())
    newest.write_bytes(newest.read_bytes()[:-9])
    (out / "result.json").write_text("{")
    done = run()
    assert f"{newest.name} is damaged" in done.err
    assert "optimising" not in done.err
    assert answer(result_in(out)) == answer(before)


def test_a_checkpoint_of_other_data_is_not_resumed(run, deal, out):
    run(*AT_ONCE)
    edit_pool(deal, "N003,121.33", "N003,150")
    assert "not resumed" in run().err
    assert not result_in(out)["resumed"]


def test_warnings_about_the_inputs_are_in_the_result_and_are_shown_once(run, deal, out):
    edit_pool(deal, "N011,140.5", "N011,#N/A")
    done = run("--set", "pool.drop_unquoted=true", "--set", "structure.risk=bpoe")
    (warning,) = (text for text in result_in(out)["warnings"] if "N011" in text and "unquoted" in text)
    assert done.err.count(warning) == 1


def test_a_damaged_store_is_refused_by_name(run, out):
    run(*AT_ONCE)
    (chunk,) = out.glob("stores/*/values/c/0/0")
    chunk.write_bytes(chunk.read_bytes()[:-1])
    done = run()
    assert (done.code, "values/c/0/0" in done.err) == (2, True)


def test_a_warm_start_begins_at_the_earlier_answer_and_reports_the_change(
    run, bcdf_command, deal, out, tmp_path
):
    run()
    warm = bcdf_command("run", deal, "--out", tmp_path / "warm", "--warm-start", out, *QUICK)
    cold, result = result_in(out), result_in(tmp_path / "warm")
    assert "Changes since" in warm.out
    assert result["warm_start"] == str(out)
    assert result["iterations"][0]["objective"] < cold["iterations"][0]["objective"] * 0.99


def test_a_result_with_no_answer_is_no_warm_start(run, out):
    run(*IMPOSSIBLE)
    done = run("--warm-start", out)
    assert (done.code, "no answer to start from" in done.err) == (2, True)


def test_files_that_are_not_its_own_are_not_replaced(run, bcdf_command, deal, out):
    out.mkdir()
    (out / "result.json").write_text('{"mine": 1}')
    assert (run().code, result_in(out)) == (2, {"mine": 1})
    assert "a file is in the way" in bcdf_command("run", deal, "--out", deal, *QUICK).err
    pool = (deal.parent / "pool.csv").rename(deal.parent / "weights.csv").read_bytes()
    done = bcdf_command("run", deal, "--out", deal.parent, "--set", "pool.file=weights.csv", *QUICK)
    assert (done.code, (deal.parent / "weights.csv").read_bytes()) == (2, pool)


def test_a_moved_run_opens_again_until_its_input_changes(run, deal, out, tmp_path):
    run()
    moved = shutil.move(out, tmp_path / "moved")
    config, model, result = open_run(moved)
    assert (config.solver.tolerance, model.fingerprint) == (0.01, result["fingerprint"])
    assert open_folder(moved).stores == str(tmp_path / "moved" / "stores")
    edit_pool(deal, "N003,121.33", "N003,150")
    with pytest.raises(InputError, match=r"pool.file has changed"):
        open_run(moved)


@pytest.mark.slow
def test_a_whole_run_on_s3_stops_resumes_and_holds_no_secret(bcdf_command, s3_bucket, tmp_path):
    deal, out = simulated_deal(tmp_path / "deal"), f"{s3_bucket}/out"
    bcdf_command("run", deal, "--out", tmp_path / "disk", *QUICK)
    for name in ("deal.toml", "pool.csv"):
        files.write_atomic(f"{s3_bucket}/deal/{name}", (deal.parent / name).read_bytes())
    run = partial(bcdf_command, "run", f"{s3_bucket}/deal/deal.toml", "--out", out, *QUICK)
    assert [run(*AT_ONCE).code, run().code, run(*IMPOSSIBLE).code] == [4, 0, 3]
    result = read_result(out)
    assert result["resumed"]
    assert answer(result) == answer(result_in(tmp_path / "disk"))
    assert files.read_bytes(f"{out}/weights.csv") == (tmp_path / "disk" / "weights.csv").read_bytes()
    assert files.list_names(out) == sorted(
        ["attempt", "checkpoints", "stores", "result.json", *result["files"]]
    )
    assert open_folder(out).stores == f"{out}/stores"
    assert not any(b"made-up" in files.read_bytes(f"{out}/{name}") for name in files.file_sizes(out))


@pytest.mark.slow
@pytest.mark.parametrize("flag", ["--out={}", "--set=pool.file={}/pool.csv", "--warm-start={}"])
def test_a_password_in_a_url_is_not_repeated(run, s3_bucket, flag):
    done = run(flag.format(s3_bucket.replace("//", "//me:hunter2@")), "--debug")
    assert done.code == 2
    assert "hunter2" not in done.out + done.err
