import datetime
import errno
import json

import pytest

from bcdf import files
from tests.runs.deals import IMPOSSIBLE, QUICK, edit_pool, simulated_deal, started, wait_until_paused


def backdate(file, key, hours):
    then = datetime.datetime.now(datetime.UTC) - datetime.timedelta(hours=hours)
    file.write_text(json.dumps({**json.loads(file.read_text()), key: then.strftime("%Y-%m-%dT%H:%M:%SZ")}))


def test_the_exit_code_follows_the_age_of_the_latest_result(bcdf_command, tmp_path):
    out = tmp_path / "out"
    recompute = ("recompute", simulated_deal(tmp_path / "deal"), "--out", out, *QUICK)
    bcdf_command(*recompute)
    assert bcdf_command("status", out, "--max-age", "1h").code == 0

    backdate(out / "latest" / "result.json", "created", 50)
    backdate(out / "confirmed.json", "at", 30)
    stale = bcdf_command("status", out / "latest", "--max-age", "1d2h")
    assert (stale.code, "was confirmed 30h ago. The limit is 26h." in stale.out) == (1, True)
    assert [bcdf_command("status", out, *flags).code for flags in ([], ["--max-age", "31h"])] == [0, 0]

    assert bcdf_command(*recompute, *IMPOSSIBLE).code == 3
    assert bcdf_command("status", out, "--max-age", "26h").code == 1
    assert "Nothing has changed" in bcdf_command(*recompute).out
    assert bcdf_command("status", out, "--max-age", "26h").code == 0
    computed = bcdf_command("status", out, "--max-age", "26h", "--since", "computed", "--json")
    found = json.loads(computed.out)
    assert (computed.code, found["fresh"], round(found["age_seconds"] / 3600)) == (1, False, 50)

    for name in "confirmed.json", "last_attempt.json":  # as in a folder of the first release
        (out / name).unlink()
    assert [bcdf_command("status", out, "--max-age", age).code for age in ("49h", "51h")] == [1, 0]


@pytest.mark.parametrize("command", ["recompute", "run"])
def test_a_result_is_stale_once_an_input_file_has_changed(bcdf_command, tmp_path, command):
    config, out = simulated_deal(tmp_path / "deal"), tmp_path / "out"
    bcdf_command(command, config, "--out", out, *QUICK)
    edit_pool(config, "N002,15.94", "N002,300")
    changed = bcdf_command("status", out)
    assert (changed.code, "the answer is not of today's pool.file." in changed.out) == (1, True)
    assert bcdf_command("status", out, "--ignore-inputs").code == 0
    edit_pool(config, "N002,300", "N002,#N/A")
    inputs = json.loads(bcdf_command("status", out, "--json").out)["inputs"]
    assert (inputs["state"], "pool.csv, line" in inputs["message"]) == ("unusable", True)
    edit_pool(config, "N002,#N/A", "N002,15.94")
    assert bcdf_command("status", out).code == 0

    config.parent.rename(tmp_path / "on another machine")
    unseen = bcdf_command("status", out)
    assert (unseen.code, "The inputs were not checked" in unseen.out) == (0, True)


def test_a_recomputations_config_counts_among_its_inputs_and_its_cluster_does_not(bcdf_command, tmp_path):
    config, out = simulated_deal(tmp_path / "deal"), tmp_path / "out"
    bcdf_command("recompute", config, "--out", out, *QUICK, "--set", "cluster.threads=1")
    config.write_text(config.read_text() + '\n# A comment.\n[cluster]\nscheduler = "tcp://127.0.0.1:1"\n')
    assert bcdf_command("status", out).code == 0
    config.write_text(config.read_text().replace("min_income_bp = 90", "min_income_bp = 80"))
    changed = bcdf_command("status", out)
    assert (changed.code, "not of today's config." in changed.out) == (1, True)


@pytest.mark.parametrize(
    ("setting", "status", "words"),
    [
        ("solver.time_limit=1e-9", "limit", "did not finish"),
        ("pool.min_income_bp=300", "infeasible", "was infeasible"),
        ("pool.file=missing.csv", "failed", "missing.csv: there is no such file"),
    ],
)
def test_an_attempt_that_brought_no_answer_shows_until_one_does(
    bcdf_command, tmp_path, setting, status, words
):
    out = tmp_path / "out"
    recompute = ("recompute", simulated_deal(tmp_path / "deal"), "--out", out, *QUICK)
    bcdf_command(*recompute)
    bcdf_command(*recompute, "--set", "scenarios.seed=2", "--set", setting)
    done = bcdf_command("status", out, "--ignore-inputs")
    assert (done.code, done.out.startswith("Stale"), words in done.out) == (1, True, True)
    assert json.loads(bcdf_command("status", out, "--json").out)["last_attempt"]["status"] == status
    bcdf_command(*recompute)
    assert bcdf_command("status", out).code == 0


def test_an_input_that_is_gone_is_a_fault_and_one_that_the_monitor_may_not_read_is_none(
    bcdf_command, tmp_path, monkeypatch
):
    config, out = simulated_deal(tmp_path / "deal"), tmp_path / "out"
    bcdf_command("recompute", config, "--out", out, *QUICK, "--set", "tranches.0.name=~nobody-here")
    (config.parent / "pool.csv").unlink()
    gone = bcdf_command("status", out)
    assert (gone.code, "pool.csv: there is no such file" in gone.out) == (1, True)

    def as_another_user(location, open_binary=files.open_binary):  # permissions would not stop root
        if location.endswith("pool.csv"):
            raise PermissionError(errno.EACCES, "Permission denied", location)
        return open_binary(location)

    monkeypatch.setattr(files, "open_binary", as_another_user)
    denied = bcdf_command("status", out)
    assert (denied.code, "The inputs were not checked" in denied.out) == (0, True)


def test_bad_input_creates_no_folder(bcdf_command, deal, tmp_path):
    assert (
        bcdf_command("recompute", deal, "--out", tmp_path / "out", *QUICK, "--set", "pool.file=no").code == 2
    )
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
@pytest.mark.parametrize("place", ["disk", "s3"])
def test_a_live_attempt_is_told_from_a_dead_one_by_reading_alone(bcdf_command, tmp_path, request, place):
    out = str(tmp_path / "out") if place == "disk" else request.getfixturevalue("s3_bucket")
    recompute = ("recompute", simulated_deal(tmp_path / "deal"), "--out", out, *QUICK)
    bcdf_command(*recompute)
    with started(*recompute, "--set", "scenarios.seed=2", fault=("SIGSTOP", "pass", 3)) as process:
        wait_until_paused(process)
        with pytest.MonkeyPatch.context() as read_only:
            for writer in "write_atomic", "remove":
                read_only.delattr(files, writer)
            live = bcdf_command("status", out)
    assert (live.code, "A recomputation has been running since" in live.out) == (0, True)
    dead = bcdf_command("status", out)
    assert (dead.code, "did not finish. Its process ended unseen." in dead.out) == (1, True)


def test_a_folder_with_no_solved_result_is_never_fresh(bcdf_command, deal, tmp_path):
    assert bcdf_command("status", tmp_path / "mistyped").code == 2
    missing = bcdf_command("status", tmp_path)
    assert (missing.code, missing.out.startswith("Missing")) == (1, True)
    bcdf_command("run", deal, "--out", tmp_path / "out", *QUICK, *IMPOSSIBLE)
    unsolved = bcdf_command("status", tmp_path / "out", "--max-age", "1d")
    assert (unsolved.code, "infeasible" in unsolved.out) == (1, True)


@pytest.mark.parametrize("age", ["26", "soon", "1h30", "1,5h", "3 months", "5ms"])
def test_an_age_needs_its_unit(bcdf_command, tmp_path, age):
    done = bcdf_command("status", tmp_path, "--max-age", age)
    assert (done.code, "such as 90m" in done.err) == (2, True)
