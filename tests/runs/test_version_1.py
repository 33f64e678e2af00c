"""A result and a checkpoint of format version 1, of cases/small. Every later version must open them."""

import shutil

import pytest

from bcdf.engine.threads import ThreadEngine
from bcdf.events import ignore
from bcdf.report.page import run_page
from bcdf.runs.folder import open_run
from bcdf.solver.checkpoints import read_checkpoint
from tests.runs.deals import result_in
from tests.shared import ROOT

V1 = ROOT / "tests" / "fixtures" / "v1"
BPOE_COST = 726.852496  # of the per-scenario LP


@pytest.fixture
def earlier(deal, tmp_path):
    """The run folder, with its paths pointing to a copy of the deal."""
    text = (V1 / "run" / "result.json").read_text().replace("/work-folder", tmp_path.as_posix())
    (tmp_path / "earlier").mkdir()
    (tmp_path / "earlier" / "result.json").write_text(text)
    return tmp_path / "earlier"


def test_the_result_opens_with_its_config_and_model(earlier):
    config, model, result = open_run(earlier)
    assert (result["format_version"], result["status"], config.pool.min_income_bp) == (1, "solved", 90)
    assert result["bpoe_objective"] == pytest.approx(BPOE_COST, rel=1e-6)
    assert sum(row[1] for row in model.sheets(result)["weights"].rows) == pytest.approx(1)


def test_the_result_gets_a_page_with_its_shadow_prices(earlier, tmp_path):
    _, model, result = open_run(earlier)
    with ThreadEngine() as engine:
        model.prepare(str(tmp_path / "stores"), engine, ignore)
        page = run_page(model, result, model.exhibits(result)).decode()
    assert "fall by 2.78 bp of pool notional" in page  # its income_price


@pytest.mark.slow
def test_the_result_is_a_warm_start(earlier, bcdf_command, deal, tmp_path):
    assert (
        bcdf_command("run", deal, "--out", tmp_path / "out", "--warm-start", earlier, "--no-prefect").code
        == 0
    )
    result = result_in(tmp_path / "out")
    assert result["objective"] <= result_in(earlier)["objective"] * (1 + 1e-5)
    assert not any(limit["broken"] for limit in result["changes"]["previous_structure"]["limits"].values())


def test_the_checkpoint_resumes_inside_its_step(bcdf_command, deal, tmp_path):
    (file,) = shutil.copytree(V1 / "checkpoints", tmp_path / "out" / "checkpoints").iterdir()
    state = read_checkpoint(file).state
    assert (state.next_step, state.iteration, bool(state.journal)) == ("w-step", 2, True)
    assert bcdf_command("run", deal, "--out", tmp_path / "out", "--no-prefect").code == 0
    result = result_in(tmp_path / "out")
    assert result["resumed"]
    assert result["steps"][1]["seconds"] == state.log[1].seconds
    assert result["objective"] <= 716.508  # Algorithm 2's local optimum, computed independently
