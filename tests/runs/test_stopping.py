"""A stop during the work that follows the last step."""

import pytest

from bcdf import interruption
from bcdf.cdo.model import CdoModel
from bcdf.general.model import GeneralModel
from bcdf.runs.solve import Steps
from bcdf.solver.steps.check import ONLY_BOUNDS
from tests.runs.deals import QUICK, answer, result_in, simulated_deal

REASON = "solver.time_limit of 1 s was reached"


@pytest.fixture
def out_of_time(monkeypatch):
    """Call it with a method. The time limit passes when that method's `when` first holds, with no grace."""
    reasons = []

    def at(owner, name, when=lambda *arguments: True):
        method = getattr(owner, name)

        def passing(*arguments):
            reasons.extend([REASON] * when(*arguments))
            return method(*arguments)

        monkeypatch.setattr(owner, name, passing)
        return reasons

    monkeypatch.setattr(interruption, "GRACE_SECONDS", 0.0)
    monkeypatch.setattr(Steps, "_reason_to_stop", lambda self: next(iter(reasons), None))
    return at


@pytest.mark.slow
@pytest.mark.parametrize("sampling", ["plain", "tail"])
def test_a_solved_run_with_no_time_for_its_errors_says_so_and_the_same_command_adds_them(
    sampling, tmp_path, bcdf_command, out_of_time
):
    config = simulated_deal(tmp_path / "deal", 4096)
    flags = *QUICK, "--set", f"scenarios.sampling={sampling}"
    assert bcdf_command("run", config, "--out", tmp_path / "whole", *flags).code == 0
    out_of_time(CdoModel, "result")
    first = bcdf_command("run", config, "--out", tmp_path / "cut", *flags)
    cut, whole = result_in(tmp_path / "cut"), result_in(tmp_path / "whole")
    assert (first.code, answer(cut)) == (0, answer(whole))
    assert (cut["left_out"][0], cut["objective_standard_error"]) == ("the standard errors", None)
    assert "lacks the standard errors" in first.err
    assert "lacks the standard errors" in (tmp_path / "cut" / "report.html").read_text(encoding="utf-8")

    assert bcdf_command("run", config, "--out", tmp_path / "cut", *flags).code == 0
    completed = result_in(tmp_path / "cut")
    assert "left_out" not in completed
    assert (completed["limits"], completed["warnings"]) == (whole["limits"], whole["warnings"])


def test_a_stopped_deal_keeps_its_limits_by_bounds_and_resumes(tmp_path, bcdf_command, out_of_time):
    config = simulated_deal(tmp_path / "deal")
    assert bcdf_command("run", config, "--out", tmp_path / "whole", *QUICK).code == 0
    reasons = out_of_time(
        CdoModel, "step", lambda model, state, _: state.next_step == "a-step" and not state.stopped
    )
    assert bcdf_command("run", config, "--out", tmp_path / "cut", *QUICK).code == 4
    cut = result_in(tmp_path / "cut")
    assert ONLY_BOUNDS in cut["warnings"]
    assert all(row["default_probability"] <= row["value"] <= row["limit"] for row in cut["limits"].values())
    for _ in range(200):
        reasons.clear()
        if bcdf_command("run", config, "--out", tmp_path / "cut", *QUICK).code == 0:
            break
    assert answer(result_in(tmp_path / "cut")) == answer(result_in(tmp_path / "whole"))


@pytest.mark.slow
def test_a_stop_between_the_rounds_of_confidence_resumes_to_the_same_answer(
    tmp_path, bcdf_command, out_of_time
):
    config, flags = simulated_deal(tmp_path / "deal", 20_000), (*QUICK, "--set", "structure.confidence=0.9")
    assert bcdf_command("run", config, "--out", tmp_path / "whole", *flags).code == 0
    reasons, codes = out_of_time(CdoModel, "_after_descent"), []
    while 0 not in codes and len(codes) < 50:
        reasons.clear()
        codes.append(bcdf_command("run", config, "--out", tmp_path / "cut", *flags).code)
    assert codes[0] == 4
    assert answer(result_in(tmp_path / "cut")) == answer(result_in(tmp_path / "whole"))


def test_a_general_problem_leaves_out_its_contributions_and_curves(tmp_path, bcdf_command, out_of_time):
    assert bcdf_command("init", "portfolio", tmp_path / "in").code == 0
    out_of_time(GeneralModel, "result")
    flags = "--no-prefect", "--set", "constraints.joint=cvar(loss, 0.9) <= 0.03"
    run = bcdf_command("run", tmp_path / "in" / "portfolio.toml", "--out", tmp_path / "out", *flags)
    assert (run.code, result_in(tmp_path / "out")["left_out"]) == (0, ["the contributions"])
    assert "stopped before these were drawn" in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
