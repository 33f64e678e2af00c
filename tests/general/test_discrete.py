"""`integer`, `min_position` and `count` in a config."""

import itertools
import json

import numpy as np
import pytest

import bcdf
from bcdf.solver.integer import sequence
from tests.general.conftest import NAMES, write_table

pytestmark = pytest.mark.usefixtures("no_charts")
TWO = "constraints.names=count(w) <= 2"


def least_cvar(returns, choices):
    """Over continuous solves, one for each choice of an interval for every weight."""
    risk, budget = bcdf.Superquantile(bcdf.Affine(-returns), 0.9), bcdf.Linear(np.ones(4)) == 1
    values = (bcdf.minimize(risk, [budget], list(bounds)).fun for bounds in choices)
    return min(value for value in values if value is not None)


@pytest.mark.parametrize(
    ("formula", "counted", "most"),
    [
        ("count(w) <= 2", "abcd", 2),
        ("1 >= count(w[a, b])", "ab", 1),
        ("COUNT(w.a, w[a, c]) <= 2 - 2", "ac", 0),
    ],
)
def test_a_count(solved, returns, formula, counted, most):
    result = solved(f"constraints.names={formula}")
    subsets = itertools.combinations(counted, most)
    choices = [[(0, float(name in held or name not in counted)) for name in NAMES] for held in subsets]
    assert (result["optimum"], result["objective"]) == ("global", pytest.approx(least_cvar(returns, choices)))
    assert result["limits"]["names"]["value"] == sum(result["weights"][name] != 0 for name in counted) <= most
    assert result["relaxed_objective"] == pytest.approx(solved(out="relaxed")["objective"])


def test_a_smallest_position_holds_long_and_short(solved, returns):
    result = solved(
        "variables.w.lower=-1",
        "variables.w.upper=2",
        "variables.w.min_position=0.25",
        "minimize=cvar(loss, 0.9) + 0.05 * w.d",
    )
    choices = itertools.product([(-1, -0.25), (0, 0), (0.25, 2)], repeat=4)
    assert result["objective"] == pytest.approx(least_cvar(returns - [0, 0, 0, 0.05], choices))
    assert result["weights"]["d"] <= -0.25


def test_integers_for_a_part_of_a_vector(solved, returns):
    result = solved('variables.w.integer={b = true, c = true, "*" = false}', "constraints.budget=sum(w) == 7")
    choices = [[(0, 1), (b / 7, b / 7), (c / 7, c / 7), (0, 1)] for b in range(4) for c in range(3)]
    assert result["objective"] == pytest.approx(7 * least_cvar(returns, choices))
    assert [result["weights"][name] % 1 == 0 for name in "abc"] == [False, True, True]


@pytest.mark.usefixtures("returns")
def test_progress_and_summary_show_the_bound_and_the_cost(run):
    done, result = run(TWO)
    assert f"bound {result['bound']:#.8g}" in done.err
    assert f"cost {result['objective'] - result['relaxed_objective']:.4g}" in done.out
    assert "Shadow prices, with the discrete choices fixed" in done.out


@pytest.mark.usefixtures("returns")
def test_a_finished_run_goes_on_only_under_a_time_limit(solved, monkeypatch):
    monkeypatch.setattr(sequence, "_has_stalled", lambda scaled, search: True)
    stalled = solved(TWO)
    assert (stalled["optimum"], solved(TWO)["created"]) == ("heuristic", stalled["created"])
    longer = solved(TWO, "solver.time_limit=600")
    assert (longer["optimum"], longer["resumed"]) == ("global", True)


def test_recompute_starts_from_the_names_held(run, solved, returns, tmp_path):
    def latest(*settings):
        done, _ = run(*settings, command="recompute", out="daily")
        assert done.code == 0, done.err
        return json.loads((tmp_path / "daily" / "latest" / "result.json").read_text())

    latest()
    changes = latest(TWO, "variables.w.min_position=0.1")["changes"]["previous_decision"]
    assert changes["limits"]["names"]["broken"]
    assert changes["out_of_bounds"]
    write_table(tmp_path / "returns.csv", NAMES, returns[:, ::-1].tolist())
    assert latest(TWO)["weights"] == pytest.approx(solved(TWO)["weights"], abs=1e-6)


@pytest.mark.usefixtures("returns")
@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ([TWO, "variables.w.lower="], "'a' has no upper bound"),
        (["variables.w.min_position=-1"], "variables.w.min_position is a size"),
        (["variables.w.min_position=0.5", "variables.w.upper=0.4"], "could never be held"),
        (["variables.w.integer=2"], "variables.w.integer"),
        (["variables.w.integer={z = true}"], "there is no variable 'z'"),
        (["constraints.n=count(w) >= 2"], "constraints.n: a count is a constraint by itself"),
        (["constraints.n=1 <= count(w) <= 2"], "a count is a constraint by itself"),
        (["constraints.n=count(w) + 1 <= 2"], "a count is a constraint by itself"),
        (["constraints.n=count(w) <= w.a"], "a count is a constraint by itself"),
        (["constraints.n=count(w) <= 1.5"], "whole number"),
        (["constraints.n=count(w - 0.1) <= 2"], "count takes variables"),
        (["constraints.n=count(r) <= 2"], "count takes variables"),
        (["minimize=count(w)"], "minimize: a count is a constraint by itself"),
    ],
)
def test_bad_input(refused, settings, words):
    assert words in refused(*settings)
