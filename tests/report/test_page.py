import html
import re

import pytest

from bcdf.cdo.model import CdoModel
from bcdf.model import Model
from bcdf.report import page
from bcdf.report.charts import fit
from bcdf.report.exhibits import Axis, percent, round_step, significant
from tests.runs.deals import IMPOSSIBLE, QUICK, result_in, simulated_deal


def words(folder):
    body = (folder / "report.html").read_text(encoding="utf-8").partition("<body>")[2]
    assert not re.search(r"\b(nan|inf|None)\b", body)
    return " ".join(html.unescape(re.sub("<[^>]*>", " ", body)).split())


def settings(*given):
    return [word for setting in given for word in ("--set", setting)]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("given", "phrases"),
    [
        (["structure.risk=poe"], ["Solved: heuristic", "a cheaper one may exist"]),
        (["structure.attachments=flat"], ["Detaches", "saves nothing"]),
        (
            ["scenarios.periods=12", "scenarios.periods_per_year=4", "structure.risk=bpoe"],
            ["Quarter 12", "All 12 periods"],
        ),
        (
            ["scenarios.periods=1", "pool.fixed=equal", "pool.min_income_bp=0"],
            ["1 year.", "the same weight, 8.33%"],
        ),
        (
            ["structure.confidence=0.8", "structure.risk=bpoe"],
            ["with 80% confidence", "scenarios in the tail"],
        ),
    ],
)
def test_each_variant_is_described_as_what_it_is(tmp_path, bcdf_command, given, phrases):
    done = bcdf_command(
        "run", simulated_deal(tmp_path / "deal"), "--out", tmp_path, *QUICK, *settings(*given)
    )
    assert done.code == 0
    text = words(tmp_path)
    assert [phrase for phrase in [*phrases, result_in(tmp_path)["fingerprint"]] if phrase not in text] == []


def test_a_shadow_price_over_its_step_is_what_solving_again_saves(tmp_path, bcdf_command):
    config = simulated_deal(tmp_path / "deal", count=20_000)
    header, *rows = (config.parent / "pool.csv").read_text().splitlines()
    rows = [f"{row},{'XYZ'[index % 3]}" for index, row in enumerate(rows)]
    (config.parent / "pool.csv").write_text("\n".join([f"{header},sector", *rows]))
    base = ["structure.risk=bpoe", "scenarios.periods=2", "pool.max_weight=0.16", "pool.sector_caps.X=0.2"]

    def cost(*changed):
        given = dict(setting.split("=") for setting in [*base, *changed])
        pairs = [f"{key}={value}" for key, value in given.items()]
        assert bcdf_command("run", config, "--out", tmp_path, "--no-prefect", *settings(*pairs)).code == 0
        return result_in(tmp_path)["objective"]

    before, text = cost(), words(tmp_path)
    for rule, changed in {
        "Limit of T2 from 15% to 15.1%": "tranches.1.limit=0.151",
        "Income floor from 90 to 89 bp a year": "pool.min_income_bp=89",
        "Cap on each name from 16% to 16.1%": "pool.max_weight=0.161",
        "Cap on X from 20% to 20.1%": "pool.sector_caps.X=0.201",
    }.items():
        promised = float(re.search(f"{rule} fall by ([0-9.]+) bp of pool notional", text)[1])
        assert before - cost(changed) == pytest.approx(promised, rel=0.1), rule


def test_the_page_says_what_binds_first_and_the_solvers_terms_last(deal, tmp_path, bcdf_command):
    bcdf_command("run", deal, "--out", tmp_path, *QUICK, *settings("pool.max_weight=0.9"))
    answer, _, details = words(tmp_path).rpartition("Solver details")
    assert answer.index("local optimum") < answer.index("Binding: the limits of") < answer.index("Attachment")
    assert answer.count("Step-up means that the attachments") == 1
    assert "name from 90%" not in answer  # a cap that does not bind has no shadow price
    assert not re.search("w-step|a-step|multiplier|master problem", answer)
    assert "w-step" in details


def test_an_infeasible_run_has_a_page_that_replaces_no_better_one(deal, tmp_path, bcdf_command):
    assert bcdf_command("run", deal, "--out", tmp_path, *QUICK).code == 0
    solved = words(tmp_path)
    assert bcdf_command("run", deal, "--out", tmp_path, *QUICK, *IMPOSSIBLE).code == 3
    assert words(tmp_path) == solved
    text = words(tmp_path / "attempt")
    assert text.startswith("Infeasible")
    assert result_in(tmp_path / "attempt")["message"] in text
    assert "Attachment points" not in text


def test_a_stopped_run_has_a_page_that_says_so(deal, tmp_path, bcdf_command):
    assert bcdf_command("run", deal, "--out", tmp_path, *QUICK, *settings("solver.time_limit=1e-9")).code == 4
    text = words(tmp_path)
    assert text.startswith("Stopped early")
    assert "solver.time_limit" in text


def test_an_unfinished_search_shows_no_shadow_prices(deal, tmp_path, bcdf_command):
    done = bcdf_command("run", deal, "--out", tmp_path, *QUICK, *settings("solver.max_iterations=1"))
    assert (done.code, "Attachments" in done.out) == (4, True)
    assert not re.search("Shadow prices|Binding", done.out + words(tmp_path))


@pytest.mark.slow
def test_a_warm_run_shows_what_changed(deal, tmp_path, bcdf_command):
    bcdf_command("run", deal, "--out", tmp_path / "a", *QUICK)
    warm = ["--warm-start", tmp_path / "a", *settings("pool.min_income_bp=95")]
    assert bcdf_command("run", deal, "--out", tmp_path / "b", *QUICK, *warm).code == 0
    assert "breaks the income floor" in words(tmp_path / "b")


def fail(*arguments):
    raise ZeroDivisionError("no ink")


@pytest.mark.slow
@pytest.mark.parametrize("exhibits", [fail, Model.exhibits])
def test_with_no_charts_the_page_has_the_headline_and_tables(
    deal, tmp_path, bcdf_command, monkeypatch, exhibits
):
    monkeypatch.setattr(CdoModel, "exhibits", exhibits)
    done = bcdf_command("run", deal, "--out", tmp_path, *QUICK)
    text = words(tmp_path)
    assert (done.code, "no ink" in done.err, "no ink" in text) == (0, exhibits is fail, exhibits is fail)
    assert f"{result_in(tmp_path)['objective']:.2f} bp" in text
    assert "N011" in text


@pytest.mark.slow
def test_with_no_page_the_result_is_written_and_the_old_page_goes(deal, tmp_path, bcdf_command, monkeypatch):
    bcdf_command("run", deal, "--out", tmp_path, *QUICK)
    monkeypatch.setattr(page, "render", fail)
    done = bcdf_command("run", deal, "--out", tmp_path, *QUICK, *settings("pool.min_income_bp=80"))
    assert (done.code, "report.html could not be written" in done.err) == (0, True)
    assert result_in(tmp_path)["config"]["pool"]["min_income_bp"] == 80
    assert not (tmp_path / "report.html").exists()


@pytest.mark.parametrize(
    ("axis", "values", "ticks"),
    [
        (Axis("", percent=True, lowest=0), [0.36], ["0%", "10%", "20%", "30%", "40%"]),
        (
            Axis(""),
            [1111.57, 1111.6],
            ["1,111.570", "1,111.575", "1,111.580", "1,111.585", "1,111.590", "1,111.595", "1,111.600"],
        ),
        (Axis("", whole=True), [0, 2], ["0", "1", "2"]),
        (Axis(""), [0, 0], ["-1.0", "-0.5", "0.0", "0.5", "1.0"]),
        (Axis(""), [-3e-9, 1e-9], ["-3e-09", "-2e-09", "-1e-09", "0", "1e-09"]),
        (Axis("", percent=True, log=True), [0, 0.002, 1], ["100%", "10%", "1%", "0.1%"]),
    ],
)
def test_ticks_are_round_and_distinct(axis, values, ticks):
    assert [text for _, text in fit(axis, values).ticks] == ticks


def test_numbers_keep_their_significant_digits():
    assert [significant(x) for x in (0, 0.09996, -12.345, 12345.6, 2e-9)] == [
        "0",
        "0.100",
        "-12.3",
        "12,346",
        "2.00e-09",
    ]
    assert percent(0.0033) == "0.330%"


def test_a_step_is_a_small_power_of_ten():
    assert [round_step(size) for size in (0.0033, 0.076, 0.2, 120)] == pytest.approx([1e-4, 1e-3, 0.01, 1])
