"""Long sums of hinges, formulas of columns alone, and drawdowns in a config."""

import numpy as np
import pandas as pd
import pytest

from tests.general.conftest import NAMES, write_table
from tests.library.programs import tail_mean
from tests.library.test_sums_and_drawdown import drawdowns, least_cdar, least_cost_of_capacity

pytestmark = pytest.mark.usefixtures("no_charts")

EVALUATE = 'kind = "general"\nevaluate = "0"\ndata.r.file = "returns.csv"\n'
GRID = """
kind = "general"
minimize = "firm + 0.4 * turbines"
data.load = { file = "load.csv" }
data.wind = { file = "wind.csv", join = "load" }
variables = { firm = { lower = 0 }, turbines = { lower = 0 } }
outcomes.short = "load - firm - wind * turbines"
constraints.unserved = "cvar(sum(max(short, 0)), 0.8) <= 30"
"""
CDAR = "minimize=cvar(drawdown(gain), 0.9)"


def write_grid(folder, hours):
    random = np.random.default_rng(hours)
    tables = {"load": random.normal(100, 15, (25, hours)), "wind": random.random((25, hours))}
    for name, table in tables.items():
        pd.DataFrame(table).add_prefix("h").to_csv(folder / f"{name}.csv", index_label="id")
    return tables["load"], np.stack([np.ones((25, hours)), tables["wind"]], axis=2)


@pytest.mark.parametrize("hours", [6, 7, 24, 300])
def test_unserved_energy(solved, tmp_path, hours):
    load, supply = write_grid(tmp_path, hours)
    best = least_cost_of_capacity([1, 0.4], supply, load, 0.2, 30)
    result = solved(config=GRID)
    assert (result["optimum"], result["objective"]) == ("global", pytest.approx(best, rel=2e-6))
    as_minima = "constraints.unserved=subquantile(sum(min(-short, 0)), 0.2) >= -30"
    assert solved(as_minima, config=GRID)["objective"] == pytest.approx(best, rel=2e-6)


def test_nested_maxima_and_absolute_values_in_one_long_sum(solved, tmp_path):
    load, supply = write_grid(tmp_path, 30)
    cost = "mean(sum(max(load - min(firm, 200 * wind), 0, short))) + 20 * abs(firm - 90) + 9 * turbines"
    result = solved(f"minimize={cost}", "constraints.unserved=", config=GRID)

    def value(firm, turbines):
        short = np.maximum(load - np.minimum(firm, 200 * supply[..., 1]), load - supply @ [firm, turbines])
        return short.clip(0).sum(axis=1).mean() + 20 * abs(firm - 90) + 9 * turbines

    assert result["objective"] == pytest.approx(value(**result["weights"]))
    assert (
        result["objective"]
        <= min(value(firm, turbines) for firm in range(70, 130, 2) for turbines in range(3)) + 1e-3
    )


def test_a_max_that_always_reaches_the_threshold_is_named(run, tmp_path):
    write_grid(tmp_path, 24)
    for formula in ("max(short.h0, 0)", "sum(max(short, 0))"):
        done, result = run(f"constraints.unserved=bpoe({formula} >= 0) <= 0.05", config=GRID, out=formula[:3])
        assert (done.code, result["status"]) == (3, "infeasible")
        assert "The cause is a max" in done.err


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("cvar(min(max(r.d - 1%, 0), 3%), 0.6)", lambda a, b, c, d: tail_mean((d - 0.01).clip(0, 0.03), 0.6)),
        ("std(max(r.a, r.b) - abs(r.c))", lambda a, b, c, d: (np.maximum(a, b) - abs(c)).std()),
        ("mean(r.a * r.b / (1 + r.c))", lambda a, b, c, d: (a * b / (1 + c)).mean()),
        ("std(drawdown(r.a) - drawdown(r.b))", lambda a, b, c, d: (drawdowns(a) - drawdowns(b)).std()),
    ],
)
def test_a_formula_of_columns_alone_has_no_curvature(solved, returns, formula, expected):
    assert solved(f"evaluate={formula}", config=EVALUATE)["objective"] == pytest.approx(expected(*returns.T))


def test_contributions_go_by_column_where_there_are_pieces_and_else_by_layer(solved, returns):
    def parts(formula):
        return solved(f"evaluate={formula}", config=EVALUATE)["contributions"][formula]["parts"]

    assert list(parts("cvar(max(r.a, r.b), 0.9)")) == ["a", "b"]
    layers = parts("cvar(min(max(r.d, 0), 0.03) + r.a, 0.9)")
    assert sorted(layers) == ["a", "min(max(d, 0), 0.03)"]
    assert sum(layers.values()) == pytest.approx(tail_mean(returns[:, 3].clip(0, 0.03) + returns[:, 0], 0.9))


@pytest.mark.parametrize("flags", [(), pytest.param(("--workers", 2), marks=pytest.mark.slow)])
def test_a_layer_as_the_coefficient_of_a_variable(solved, returns, tmp_path, flags):
    result = solved("outcomes.gain=sum(min(max(r, -2%), 3%) * w) / (1 + r.a)", flags=flags)
    write_table(tmp_path / "returns.csv", NAMES, (returns.clip(-0.02, 0.03) / (1 + returns[:, :1])).tolist())
    assert result["weights"] == pytest.approx(solved(out="by hand")["weights"], abs=1e-5)


@pytest.mark.usefixtures("returns")
def test_a_division_by_0_names_its_row(refused):
    assert "at row 0, column 'a / 0'" in refused("evaluate=mean(r.a / (r.b - r.b))", config=EVALUATE)


def dated(folder, returns):
    frame = pd.DataFrame(returns, pd.date_range("2020-01-01", periods=len(returns), name="when"), NAMES)
    frame.to_csv(folder / "returns.csv")
    return frame


def test_a_drawdown_follows_the_dates_or_else_the_file(solved, returns, tmp_path):
    best = least_cdar(returns, 0.1)
    undated = solved(CDAR)
    assert undated["objective"] == pytest.approx(best, rel=2e-6)
    assert any("takes its first row for the earliest" in text for text in undated["warnings"])
    frame = dated(tmp_path, returns)
    frame.sample(frac=1, random_state=0).to_csv(tmp_path / "returns.csv")
    frame[::-1].to_parquet(tmp_path / "returns.parquet")
    for file in ("returns.csv", "returns.parquet"):
        result = solved(CDAR, f"data.r.file={file}")
        assert result["objective"] == pytest.approx(best, rel=2e-6)
        assert not any("earliest" in text for text in result["warnings"])


def test_a_drawdown_is_refused_where_rows_have_no_order_or_were_thinned(refused, solved, returns, tmp_path):
    file, frame = tmp_path / "returns.csv", dated(tmp_path, returns)
    holed = frame.copy()
    holed.iloc[5, 0] = np.nan
    kinds = frame.assign(kind=["x", "y"] * 75)
    for table, index, settings, words in [
        (holed, True, ['data.r.gaps="drop"'], "leave out 1, the first at 2020-01-06"),
        (holed, False, ['data.r.gaps="drop"'], "no row can be left out"),
        (kinds, True, ['data.r.format.where={kind = "x"}'], "leave out 74"),
        (kinds, False, ['data.r.format.where={kind = "x"}'], "were filtered"),
        (frame.assign(scenario_probability=1 / 150), True, [], "have probabilities"),
        (frame + 1, True, ["data.r.prices=true", "data.r.horizon=5"], "which overlap"),
        (
            frame.assign(year=1),
            False,
            ["data.r.format.sum_by=year", "data.r.format.period_count=9"],
            "periods of events",
        ),
        (pd.concat([frame, frame]), True, [], "is also the key"),
    ]:
        table.to_csv(file, index=index)
        assert words in refused(CDAR, *settings)
    pd.concat([frame.assign(kind="x"), (2 * frame).assign(kind="y")]).sort_index().to_csv(file)
    assert solved(CDAR, 'data.r.format.where={kind = "x"}')["objective"] == pytest.approx(
        least_cdar(returns, 0.1), rel=2e-6
    )


@pytest.mark.usefixtures("returns")
def test_the_size_of_a_tail_in_place_of_a_level(solved):
    assert (
        "minimize: this level gives the mean of the highest 95%"
        in solved("minimize=cvar(loss, 5%)")["warnings"][0]
    )
