import io
import re
import sys
from contextlib import closing
from typing import get_args

import pytest

from bcdf.cli.session import Session
from bcdf.events import Notice, PassDone, Progress, StepDone
from bcdf.report.sheets import Sheet, table_lines
from bcdf.runs.progress import ProgressDisplay, event_line
from bcdf.solver.state import Step
from tests.runs.deals import QUICK, result_in, simulated_deal


def test_the_summary_gives_the_answer_first_and_the_solvers_details_last(bcdf_command, deal, tmp_path):
    done = bcdf_command(
        "run", deal, "--out", tmp_path, *QUICK, "--set", "tranches.4.name=[red]\x1b[2J", "--quiet"
    )
    result = result_in(tmp_path)
    sections = {lines[0]: lines[1:] for lines in map(str.splitlines, done.out.split("\n\n"))}
    assert f"{result['objective']:.2f} bp" in done.out.splitlines()[1]
    assert "Saving over bPOE" in done.out.splitlines()[2]
    senior = [f"{point:.2%}" for point in result["attachments"]["[red]\x1b[2J"]]
    assert sections["Attachments, as a share of pool notional"][-1].split() == ["[red]\\x1b[2J", *senior]
    largest = [line.split()[0] for line in sections["Weights (largest 10 of 12)"][1:]]
    assert largest == sorted(result["weights"], key=result["weights"].get, reverse=True)[:10]
    assert len(sections["Iterations"]) == 1 + len(result["iterations"])
    assert len(sections["Slack of each limit, in % of the limit"]) == 1 + 2 * len(result["iterations"])
    assert re.search(r"Binding +the limits of .*T2; the income floor", done.out.splitlines()[3])
    assert sections["Limits"][1].split()[:2] == ["T2", "15.0%"]
    assert len(sections["Shadow prices"]) == 1 + len(result["shadow_prices"])
    assert all(line.endswith(" bp of pool notional") for line in sections["Shadow prices"][1:])
    answer, details = done.out.split("Solver details")
    assert not re.search("w-step|a-step|[Jj]oint|multiplier|passes", answer)
    assert result["message"] in details
    assert "\x1b" not in done.out + done.err
    assert all(line.startswith("Warning: ") for line in done.err.splitlines())


@pytest.mark.parametrize("setting", ["structure.attachments=flat", "scenarios.periods=1"])
def test_no_saving_is_shown_where_rcdf_is_bpoe(bcdf_command, tmp_path, setting):
    done = bcdf_command("run", simulated_deal(tmp_path / "deal"), "--out", tmp_path, *QUICK, "--set", setting)
    assert (done.code, result_in(tmp_path)["saving_bp"] is None) == (0, False)
    assert not re.search("Saving|Step-up|Year 2", done.out + (tmp_path / "report.html").read_text())


@pytest.mark.parametrize("step", sorted(set(get_args(Step)) - {"done"}))
def test_progress_names_no_step_as_the_solver_does(step):
    assert step not in event_line(StepDone(1, 1, step, None, None, 0.1, 2, {})).split()


def test_tables_line_up_and_a_wide_one_loses_its_middle():
    assert table_lines(Sheet(["name", "x"], [["日本", -1e-12], ["b", 12.5], ["c", None]])) == [
        "  name      x",
        "  日本   0.00",
        "  b     12.50",
        "  c",
    ]
    header, _ = table_lines(Sheet([str(number) for number in range(40)], [range(40)]))
    assert header.split() == [*"012345678", "...", "37", "38", "39"]


def shown(monkeypatch, terminal):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setenv("TERM", "xterm")
    with closing(ProgressDisplay(quiet=False)) as display:
        for event in (
            Progress("simulating", 2, 2),
            Notice("took [bold]A[/bold]"),
            PassDone("w-step", 7, 1.5, None),
        ):
            display.emit(event)
    return stream.getvalue()


def test_progress_is_live_on_a_terminal_and_plain_elsewhere(monkeypatch):
    assert shown(monkeypatch, terminal=False) == "simulating: 2 of 2 chunks\ntook [bold]A[/bold]\n"
    live = shown(monkeypatch, terminal=True)
    assert re.search(r"took \[bold\]A\[/bold\].*optimising: pass 7", live, re.DOTALL)
    assert "\x1b[?25h" in live  # the cursor is shown again


def test_a_terminal_that_knows_only_ascii(monkeypatch):
    stream = io.TextIOWrapper(io.BytesIO(), encoding="ascii")
    monkeypatch.setattr(sys, "stdout", stream)
    Session(quiet=False, debug=False).say("Société")
    assert stream.buffer.getvalue() == b"Soci\\xe9t\\xe9\n"
