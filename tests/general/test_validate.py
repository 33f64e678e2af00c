"""`bcdf validate` on a general problem, with a second file or with rows that were held out."""

import json

import numpy as np
import pandas as pd
import pytest

import bcdf
from bcdf.general.data import holdout
from bcdf.scenarios.store import Store
from tests.general.conftest import NAMES, write_table
from tests.general.test_formulas_of_data import dated
from tests.library.programs import tail_mean

pytestmark = pytest.mark.usefixtures("no_charts")
LATER = np.random.default_rng(9).normal(0.004, [0.014, 0.022, 0.03, 0.05], (2000, 4))


@pytest.fixture
def validate(bcdf_command, tmp_path):
    def call(*flags, code=0, folder="out"):
        done = bcdf_command("validate", tmp_path / "out", *flags)
        assert done.code == code, done.err
        return done.err if code == 2 else json.loads((tmp_path / folder / "validation.json").read_text())

    write_table(tmp_path / "later.csv", [*NAMES[::-1], "other"], np.c_[LATER[:, ::-1], LATER[:, 0]].tolist())
    return call


def cvar(returns, result, level=0.9):
    return tail_mean(-returns @ list(result["weights"].values()), level)


def rows_of(folder, count):
    stores = (Store.open(path) for path in (folder / "out" / "stores").glob("part-*.zarr"))
    (store,) = (store for store in stores if store.count == count)
    return np.vstack([store.read(index).values for index in range(store.chunk_count)])


@pytest.mark.parametrize(("limit", "verdict"), [(0.05, "holds"), (0.02, "undecided"), (0.016, "broken")])
def test_a_second_file_with_its_columns_in_another_order(solved, validate, returns, tmp_path, limit, verdict):
    write_table(tmp_path / "returns.csv", NAMES, (returns / 2).tolist())
    result = solved(f"constraints.tail=cvar(loss, 0.95) <= {limit}")
    found = validate("--data", f"r={tmp_path / 'later.csv'}", "--strict", code=0 if verdict == "holds" else 3)
    objective, tail = found["objective"], found["limits"]["tail"]
    assert (objective["estimate"], objective["in_sample"]) == pytest.approx(
        (cvar(LATER, result), result["objective"])
    )
    assert tail["low"] < tail["estimate"] == pytest.approx(cvar(LATER, result, 0.95))
    assert (found["verdict"], tail["verdict"], found["limits"]["budget"]["verdict"]) == (
        verdict,
        verdict,
        "holds",
    )
    page = (tmp_path / "out" / "report.html").read_text()
    assert "Objective out of sample" in page
    assert "takes the rows as independent" in page
    assert pd.read_csv(tmp_path / "out" / "validation.csv")["estimate"][0] == pytest.approx(
        objective["estimate"]
    )


def test_dated_rows_hold_out_the_latest(solved, validate, returns, tmp_path):
    dated(tmp_path, returns).sample(frac=1, random_state=0).to_csv(tmp_path / "returns.csv")
    result = solved("data.r.holdout=0.2")
    assert (result["scenarios"], result["objective"]) == (
        {"r": 120},
        pytest.approx(cvar(returns[:120], result)),
    )
    found = validate("--strict")
    assert (found["verdict"], found["objective"]["estimate"]) == (
        "measured",
        pytest.approx(cvar(returns[120:], result)),
    )


def test_several_rows_for_each_date(solved, validate, returns, tmp_path):
    frame = dated(tmp_path, returns)
    frame.set_axis(frame.index[:75].repeat(2))[::-1].to_csv(tmp_path / "returns.csv")
    result = solved("data.r.holdout=0.2")
    assert validate()["objective"]["estimate"] == pytest.approx(cvar(returns[120:], result))


def test_returns_that_overlap_the_held_out_ones_go_to_neither_part(solved, validate, returns, tmp_path):
    prices = dated(tmp_path, (1 + returns).cumprod(axis=0))
    result = solved("data.r.holdout=0.2", "data.r.prices=true", "data.r.horizon=10")
    weekly, found = prices.pct_change(10).dropna().to_numpy(), validate()
    assert result["objective"] == pytest.approx(cvar(weekly[: 140 - 28 - 9], result))
    assert found["objective"]["estimate"] == pytest.approx(cvar(weekly[-28:], result))
    assert any("the returns overlap" in text for text in found["warnings"])


@pytest.mark.parametrize("block", [65_536, 7])
def test_other_rows_are_held_out_at_random(solved, validate, returns, tmp_path, block, monkeypatch):
    monkeypatch.setattr(holdout, "_BLOCK", block)
    result, found = solved("data.r.holdout=0.2"), validate()
    fitted, held = rows_of(tmp_path, 120), rows_of(tmp_path, 30)
    assert sorted(np.r_[fitted, held][:, 0]) == sorted(returns[:, 0])
    assert 0 < np.isin(returns[:75, 0], held[:, 0]).sum() < 30
    assert result["objective"] == pytest.approx(cvar(fitted, result))
    assert found["objective"]["estimate"] == pytest.approx(cvar(held, result))


def test_weights_are_scaled_in_each_part(solved, validate, returns, tmp_path):
    p = np.linspace(1, 2, 150) / 225
    dated(tmp_path, returns).assign(scenario_probability=p).to_csv(tmp_path / "returns.csv")
    w = list(solved("data.r.holdout=0.2", "constraints.m=mean(gain) >= 0")["weights"].values())
    assert validate()["limits"]["m"]["estimate"] == pytest.approx(
        np.average(returns[120:] @ w, weights=p[120:])
    )


def test_a_limit_on_a_table_that_was_not_replaced_is_not_tested(solved, validate, returns, tmp_path):
    write_table(tmp_path / "stress.csv", NAMES, (2 * returns[:9]).tolist())
    solved("data.s.file=stress.csv", "constraints.stress=cvar(-sum(s * w), 1) <= 1")
    found = validate("--data", f"r={tmp_path / 'later.csv'}")
    assert (found["verdict"], list(found["scenarios"])) == ("measured", ["r"])
    assert (found["limits"]["stress"]["verdict"], found["limits"]["stress"]["out_of_sample"]) == (None, False)


@pytest.mark.usefixtures("returns")
def test_other_settings_give_a_what_if(solved, validate, tmp_path):
    solved("data.r.holdout=0.5")
    found = validate("--set", "constraints.cap=w.a <= 0.01", folder="out/what-if")
    assert (found["subject"], found["verdict"]) == ("what-if", "broken")
    assert "A decision under other inputs" in (tmp_path / "out" / "what-if" / "report.html").read_text()
    assert not (tmp_path / "out" / "validation.json").exists()
    assert "may have seen the rows" in validate("--set", "data.r.holdout=0.8", code=2)


def test_what_is_no_test_is_refused(solved, validate, returns, tmp_path, refused):
    solved()
    write_table(tmp_path / "longer.csv", NAMES, np.r_[returns, LATER].tolist())
    write_table(tmp_path / "narrow.csv", NAMES[:2], LATER[:, :2].tolist())
    for flags, words in [
        ((), "--data r=FILE, or solve again with --set data.r.holdout=0.25"),
        (("--data", f"r={tmp_path / 'returns.csv'}"), "no independent test"),
        (("--data", f"r={tmp_path / 'longer.csv'}"), "no independent test"),
        (("--data", f"r={tmp_path / 'narrow.csv'}"), "has no columns 'c', 'd'"),
        (("--data", "returns=later.csv"), "uses no table 'returns'"),
        (("--count", 100), "--count is for a CDO"),
        (("--set", "data.r.holdout=0.2"), "may have seen the rows"),
    ]:
        assert words in validate(*flags, code=2)
    assert "leaves none of the 150 rows to hold out" in refused("data.r.holdout=0.001")
    assert "data.r.holdout" in refused("data.r.holdout=25")


def test_a_holdout_is_no_test_of_its_own_file_and_a_doubtful_one_of_another(
    solved, validate, returns, tmp_path
):
    solved("data.r.holdout=0.5")
    assert "no independent test" in validate("--data", f"r={tmp_path / 'returns.csv'}", code=2)
    assert not any("may have seen" in text for text in validate()["warnings"])
    write_table(tmp_path / "returns.csv", NAMES, returns[1:].tolist())
    assert "--allow-changed" in validate(code=2)
    assert "may have seen" in validate("--allow-changed", folder="out/what-if")["warnings"][0]


def test_a_second_table_of_events_has_its_own_number_of_periods(solved, validate, tmp_path):
    for name, loss in (("first", 10), ("second", 30)):
        write_table(tmp_path / f"{name}.csv", ["Year", "Loss"], [[1, loss], [1, loss]])
    config = 'kind = "general"\nevaluate = "mean(y)"\n[data.y]\nfile = "first.csv"\n'
    solved("data.y.format.sum_by=Year", "data.y.format.period_count=10", config=config)
    data = "--data", f"y={tmp_path / 'second.csv'}"
    assert "give --sum-by Year --period-count N" in validate(*data)["warnings"][0]
    for flag, mean in (("--sum-by", 3), ("--max-by", 1.5)):
        objective = validate(*data, flag, "Year", "--period-count", 20)["objective"]
        assert (objective["in_sample"], objective["estimate"]) == pytest.approx((2, mean))


def test_from_python(returns):
    config = {
        "kind": "general",
        "minimize": "cvar(-sum(r * w), 0.9)",
        "data": {"r": {"file": pd.DataFrame(returns, columns=NAMES)}},
        "variables": {"w": {"per": "r", "lower": 0}},
        "constraints": {"budget": "sum(w) == 1"},
    }
    run = bcdf.run(config, progress=False)
    found = run.validate(data={"r": pd.DataFrame(LATER, columns=NAMES)}, progress=False)
    assert found.objective["estimate"] == pytest.approx(cvar(LATER, run.result))
    assert "2,000 other scenarios of r" in repr(found)
