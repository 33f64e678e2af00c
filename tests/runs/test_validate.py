"""`bcdf validate` on a run's own structure."""

import csv
import json
import math
import shutil

import numpy as np
import pytest

from bcdf import files
from bcdf.cli.main import main
from bcdf.engine.launch import ClusterOptions, open_engine
from bcdf.runs.folder import VALIDATION, _move, open_run, publish
from bcdf.runs.lock import locked
from tests.runs.deals import IMPOSSIBLE, QUICK, edit_pool, published, result_in, simulated_deal

FEW = ("--count", "4000")


def validation_in(folder):
    return json.loads(files.read_bytes(files.join(folder, "validation.json")))


@pytest.fixture(scope="module")
def solved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("solved")
    assert main(["run", str(simulated_deal(folder / "deal")), "--out", str(folder / "out"), *QUICK]) == 0
    return folder


@pytest.fixture
def out(solved, tmp_path):
    return shutil.copytree(solved / "out", tmp_path / "out")


@pytest.mark.slow
def test_the_default_is_a_million_fresh_scenarios_and_the_result_is_untouched(out, bcdf_command):
    before, result = published(out), result_in(out)
    done = bcdf_command("validate", out)
    after, found = published(out), validation_in(out)
    assert done.code == 0
    assert {name for name in after if after[name] != before.get(name)} == {
        "report.html",
        "validation.json",
        "validation.csv",
    }
    assert (found["format_version"], found["subject"], found["scenarios"]["count"]) == (1, "result", 10**6)
    assert found["cost_bp"]["in_sample"] == pytest.approx(result["objective"], rel=1e-9)
    rows = {
        (row["tranche"], row["measure"]): row
        for row in csv.DictReader(after["validation.csv"].decode().splitlines())
    }
    for name, limit in result["limits"].items():
        figures, row = found["tranches"][name], rows[name, "one_minus_rcdf"]
        assert figures["one_minus_rcdf"]["in_sample"] == pytest.approx(limit["value"], rel=1e-5)
        assert figures["default_probability"]["in_sample"] == pytest.approx(limit["default_probability"])
        assert (float(row["high"]), row["verdict"]) == (figures["one_minus_rcdf"]["high"], figures["verdict"])
    # 2,000 scenarios are too few for 12 weights and 20 attachments.
    assert (found["verdict"], "is broken for" in done.out, b"Not passed" in after["report.html"]) == (
        "broken",
        True,
        True,
    )
    assert b"Not run" in before["report.html"]
    assert b"Not run" not in after["report.html"]


@pytest.mark.slow
def test_seeds_repeat_and_never_give_the_scenarios_that_shaped_the_answer(tmp_path, bcdf_command):
    sure = ["--set", "structure.confidence=0.8", "--set", "structure.confidence_scenarios=2000"]
    assert bcdf_command("run", simulated_deal(tmp_path / "deal"), "--out", tmp_path, *QUICK, *sure).code == 0

    def tested(seed):
        assert bcdf_command("validate", tmp_path, "--count", 2000, "--seed", seed).code == 0
        return validation_in(tmp_path)

    first = tested(1)
    assert tested(1)["tranches"] == first["tranches"] != tested(2)["tranches"]
    assert abs(first["cost_bp"]["estimate"] - first["cost_bp"]["in_sample"]) > 1e-3
    model = open_run(tmp_path).model
    with open_engine(ClusterOptions()) as engine:
        model.prepare(str(tmp_path / "stores"), engine, lambda event: None)
    assert len({first["scenarios"]["digest"], *(one.digest for one in model.seen.values())}) == 3


def test_a_higher_level_widens_the_intervals_and_strict_sets_the_exit_code(out, bcdf_command):
    assert bcdf_command("validate", out, *FEW, "--strict").code == 3
    usual = validation_in(out)["cost_bp"]
    bcdf_command("validate", out, *FEW, "--level", 0.999)
    wide = validation_in(out)["cost_bp"]
    assert (wide["high"] - wide["low"]) / (usual["high"] - usual["low"]) == pytest.approx(
        3.29 / 1.96, rel=0.05
    )


def test_a_second_file_is_read_by_name_with_its_probabilities(deal, tmp_path, bcdf_command):
    bcdf_command("run", deal, "--out", tmp_path, *QUICK)
    assert "--scenarios" in bcdf_command("validate", tmp_path).err
    names = list(result_in(tmp_path)["weights"])
    rows = [[*names[::-1], "scenario_probability"], ["0,5"] * 12 + ["0,25"], [""] * 12 + ["0,75"]]
    second = tmp_path / "second.csv"
    second.write_text("\n".join(";".join(row) for row in rows))
    assert bcdf_command("validate", tmp_path, "--scenarios", second).code == 0
    found = validation_in(tmp_path)
    assert found["tranches"]["T5"]["default_probability"]["estimate"] == 0.25
    assert (found["scenarios"]["file"], found["scenarios"]["effective_count"]) == (str(second), 1.6)

    second.write_text((deal.parent / "default_times.csv").read_text().replace(",", "\t"))
    done = bcdf_command("validate", tmp_path, "--scenarios", second)
    assert (done.code, "no independent test" in done.err) == (2, True)
    assert validation_in(tmp_path) == found


def test_changed_inputs_are_refused_unless_allowed_and_then_kept_apart(tmp_path, bcdf_command):
    config, out = simulated_deal(tmp_path / "deal"), tmp_path / "out"
    bcdf_command("run", config, "--out", out, *QUICK)
    edit_pool(config, "N001,46.55,0.55\n", "NEW,400,0.4\n")
    before = published(out)
    for extra in ([], ["--set", "scenarios.correlation=0.5"]):
        done = bcdf_command("validate", out, *FEW, *extra)
        assert (done.code, "pool.file has changed" in done.err, "--allow-changed" in done.err) == (
            2,
            True,
            True,
        )
    done = bcdf_command("validate", out, *FEW, "--allow-changed")
    found = validation_in(out / "what-if")
    assert (done.code, published(out), found["subject"], found["weights"]["NEW"]) == (0, before, "what-if", 0)
    assert math.fsum(found["weights"].values()) == pytest.approx(1)
    assert "no longer has N001" in found["warnings"][0]


def test_set_tests_the_same_structure_under_another_model(out, bcdf_command):
    bcdf_command("validate", out, *FEW)
    assert bcdf_command("validate", out, *FEW, "--set", "scenarios.correlation=0.7").code == 0
    usual, stressed = (
        validation_in(f)["tranches"]["T5"]["default_probability"] for f in (out, out / "what-if")
    )
    assert stressed["low"] > usual["high"]
    assert "under other inputs" in (out / "what-if" / "report.html").read_text(encoding="utf-8")


def test_a_validation_goes_with_its_result_and_only_then(solved, out, bcdf_command):
    run = ["run", solved / "deal" / "deal.toml", "--out", out, *QUICK]
    bcdf_command("validate", out, *FEW)
    validated = published(out)
    assert (bcdf_command(*run).code, bcdf_command(*run, *IMPOSSIBLE).code, published(out)) == (
        0,
        3,
        validated,
    )
    assert "no structure to validate" in bcdf_command("validate", out / "attempt").err
    assert bcdf_command(*run, "--set", "pool.min_income_bp=80").code == 0
    assert sorted(published(out)) == sorted(["result.json", *result_in(out)["files"]])
    assert b"Not run" in published(out)["report.html"]


@pytest.mark.parametrize("moves", [0, 1, 2])
def test_a_validation_that_was_cut_short_leaves_nothing_beside_a_new_result(tmp_path, monkeypatch, moves):
    folder, move, left = str(tmp_path), _move, iter(range(moves))
    publish(folder, {"format_version": 1}, {"report.html": b"old"})
    with monkeypatch.context() as patch:
        patch.setattr("bcdf.runs.folder._move", lambda *ends: (next(left), move(*ends)))
        with pytest.raises(StopIteration):
            publish(folder, {"format_version": 1}, {"validation.csv": b"", "report.html": b""}, VALIDATION)
    publish(folder, {"format_version": 1}, {"report.html": b"new"})
    assert (sorted(published(tmp_path)), published(tmp_path)["report.html"]) == (
        ["report.html", "result.json"],
        b"new",
    )


@pytest.mark.parametrize("name", ["validation.csv", "validation.json"])
def test_a_file_of_the_user_is_neither_replaced_nor_removed(solved, out, bcdf_command, name):
    (out / name).write_text('{"mine": 1}')
    done = bcdf_command("validate", out, *FEW)
    assert (done.code, name in done.err) == (2, True)
    assert bcdf_command("run", solved / "deal" / "deal.toml", "--out", out, *QUICK, "--fresh").code == 0
    assert (out / name).read_text() == '{"mine": 1}'


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--level", "95"], "such as 0.95"),
        (["--level", "nan"], "such as 0.95"),
        (["--seed", "-1"], "a seed from 0"),
        (["--scenarios", "x.csv", "--count", "5"], "no use with --scenarios"),
        (["--scenarios", "absent.csv"], "no such file"),
        (["--decimal", ","], "used only with"),
        (["--set", "scenarios.periods=4"], "has 5 attachments, and the deal has 4 periods"),
        (["--set", "scenarios.seed=4", "--out", "OUT"], "that this validation is not of"),
    ],
)
def test_bad_arguments_change_nothing(out, bcdf_command, arguments, message):
    before = published(out)
    done = bcdf_command("validate", out, *(out if word == "OUT" else word for word in arguments))
    assert (done.code, message in done.err, published(out)) == (2, True, before), done.err


def test_a_recomputation_is_validated_in_its_latest_run(solved, tmp_path, bcdf_command):
    assert (
        bcdf_command("recompute", solved / "deal" / "deal.toml", "--out", tmp_path / "daily", *QUICK).code
        == 0
    )
    assert bcdf_command("validate", tmp_path / "daily", *FEW).code == 0
    assert validation_in(tmp_path / "daily" / "latest")["subject"] == "result"


def test_a_folder_in_use_is_refused(out, bcdf_command):
    with locked(str(out)):
        assert "in use" in bcdf_command("validate", out, *FEW).err


@pytest.mark.slow
def test_workers_and_s3_give_the_same_figures(solved, out, s3_bucket, bcdf_command):
    remote = f"{s3_bucket}/run"
    assert bcdf_command("run", solved / "deal" / "deal.toml", "--out", remote, *QUICK).code == 0
    assert bcdf_command("validate", remote, *FEW, "--workers", 1).code == 0
    assert bcdf_command("validate", out, *FEW).code == 0
    assert validation_in(remote)["tranches"] == validation_in(out)["tranches"]
    assert b"4,000 fresh scenarios" in files.read_bytes(f"{remote}/report.html")


@pytest.mark.slow
@pytest.mark.parametrize(("correlation", "spreads"), [(0.1, [2279, 450, 89, 1]), (0.3, [1487, 472, 203, 7])])
def test_fair_spreads_are_those_of_hull_and_white(tmp_path, bcdf_command, correlation, spreads):
    """Table 7 of Hull and White (2004), to 4% or 1 bp."""
    (tmp_path / "pool.csv").write_text("name,spread_bp\n" + "".join(f"N{i},60\n" for i in range(100)))
    (tmp_path / "deal.toml").write_text(f"""
        kind = "cdo"
        pool = {{ file = "pool.csv", fixed = "equal", recovery = 0.4 }}
        scenarios = {{ count = 1000, periods = 20, periods_per_year = 4, correlation = {correlation} }}
        structure = {{ interest_rate = {np.expm1(0.05)}, risk = "poe", attachments = "flat" }}
        tranches = [
            {{ name = "0-3", spread_bp = 500 }},
            {{ name = "3-6", spread_bp = 400, limit = 0.5 }},
            {{ name = "6-10", spread_bp = 100, limit = 0.5 }},
            {{ name = "10-100", spread_bp = 5, limit = 0.5 }},
        ]""")
    (tmp_path / "typed.toml").write_text('attachments = { 3-6 = "3%", 6-10 = 0.06, 10-100 = 0.1 }')
    typed = [
        "--structure",
        tmp_path / "typed.toml",
        "--out",
        tmp_path / "out",
        "--count",
        200_000,
        "--strict",
    ]
    assert bcdf_command("validate", tmp_path / "deal.toml", *typed).code == 0
    found = [
        row["fair_spread_bp"]["estimate"] for row in validation_in(tmp_path / "out")["tranches"].values()
    ]
    assert found == pytest.approx(spreads, rel=0.04, abs=1)
