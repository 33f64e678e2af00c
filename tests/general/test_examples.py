"""The examples as `bcdf init` writes them, and on public data with the settings that their pages give."""

import itertools
import json

import numpy as np
import pytest

import bcdf
from tests.library.programs import dual_buffered, dual_reduced
from tests.shared import shared_file

pytestmark = pytest.mark.slow

WAVES = "data/ec-benchmark_dataset_A_1year.txt"


@pytest.fixture
def example(bcdf_command, tmp_path):
    def solve(name, *settings):
        assert bcdf_command("init", name, tmp_path).code == 0
        sets = [part for setting in settings for part in ("--set", setting)]
        done = bcdf_command(
            "run", tmp_path / f"{name}.toml", "--out", tmp_path / "out", "--no-prefect", *sets
        )
        assert done.code == 0, done.err
        assert "Warning" not in done.err
        return json.loads((tmp_path / "out" / "result.json").read_text())

    return solve


def numbers(file, first=1, skip=2, delimiter=","):
    return np.genfromtxt(file, delimiter=delimiter, skip_header=skip)[:, first:]


def returns(prices, horizon=1):
    return prices[horizon:] / prices[:-horizon] - 1


def loss_and_shortfall(result, stocks, index):
    gain = returns(stocks) @ list(result["weights"].values())
    return np.c_[-gain, returns(index)[:, 0] - gain]


def test_option(example, tmp_path):
    result, gains = example("option"), returns(numbers(tmp_path / "prices.csv"), 21)
    assert result["objective"] == pytest.approx(dual_buffered(-gains, -0.1), rel=1e-7)
    assert result["probability"] == (gains >= 0.1).all(axis=1).mean()
    assert "All thresholds moved together" in (tmp_path / "out" / "report.html").read_text()


def test_portfolio(example, bcdf_command, tmp_path):
    result = example("portfolio")
    X = loss_and_shortfall(result, numbers(tmp_path / "prices.csv"), numbers(tmp_path / "index.csv"))
    X, held_out = X[:1050], X[1050:]
    assert result["limits"]["joint"]["value"] == pytest.approx(0.93, abs=1e-6)
    assert dual_reduced(X, np.array([0.025, 0.015])) == pytest.approx(0.93, abs=1e-6)
    assert result["objective"] == pytest.approx(-X[:, 0].mean())
    assert bcdf_command("validate", tmp_path / "out").code == 0
    found = json.loads((tmp_path / "out" / "validation.json").read_text())
    assert found["objective"]["estimate"] == pytest.approx(-held_out[:, 0].mean())
    joint = dual_reduced(held_out, np.array([0.025, 0.015]))
    assert found["limits"]["joint"]["estimate"] == pytest.approx(joint, abs=1e-6)
    page = (tmp_path / "out" / "report.html").read_text()
    assert all(text in page for text in ("Curves: joint", "Objective out of sample", "in sample"))


def test_generators(example, tmp_path, no_charts):
    """No cheaper choice of whole modules keeps the limit. More modules never add risk."""
    result, storms, cost = (
        example("generators"),
        numbers(tmp_path / "storms.csv", 0),
        np.array([0.8, 0.7, 1.1]),
    )
    sizes = np.array(list(result["weights"].values()))
    assert sizes.tolist() == [5, 7, 0]
    assert dual_buffered(storms * sizes, 2.0) <= 0.01
    assert result["objective"] == pytest.approx(sizes @ cost)
    for diesel, battery in itertools.product(range(12), range(9)):
        gas = (result["objective"] - 0.01 - cost @ [diesel, 0, battery]) // cost[1]
        assert gas < 0 or bcdf.buffered_cdf(storms * [diesel, gas, battery], 2.0) > 0.01

    relaxed = example("generators", "variables.size.integer=false")
    sizes = np.array(list(relaxed["weights"].values()))
    assert dual_buffered(storms * sizes, 2.0) == pytest.approx(0.01, rel=1e-5)
    assert relaxed["objective"] == pytest.approx(sizes @ cost) == result["relaxed_objective"]


def test_option_on_two_stocks(example, no_charts):
    """The values are the share of the days, and that of the dual linear program of Proposition 2.2."""
    result = example(
        "option",
        f"data.returns.file={shared_file('data/sp500_dataset.csv.gz')}",
        'data.returns.columns=["AAPL", "MSFT"]',
        "data.returns.horizon=1",
        "parameters.strike=0.03",
    )
    assert (result["probability"], result["objective"]) == pytest.approx((0.02201636, 0.14843972), abs=1e-8)


def test_portfolio_on_twenty_stocks(example, no_charts):
    """The least CVaR is that of one linear program with a row for each day."""
    stocks, index = shared_file("data/sp500_dataset.csv.gz"), shared_file("data/sp500_index.csv.gz")
    data = f"data.stocks.file={stocks}", f"data.index.file={index}", "data.stocks.holdout="
    result = example("portfolio", *data, "solver.starts=1")
    X = loss_and_shortfall(result, numbers(stocks, skip=1), numbers(index, skip=1))
    assert bcdf.reduced_cdf(X, [0.025, 0.015]) == pytest.approx(0.93, abs=1e-6)
    least = ("maximize=", "minimize=cvar(loss, 0.95)", "constraints.joint=", "variables.w.upper=")
    assert example("portfolio", *data, *least)["objective"] == pytest.approx(0.02253433, abs=3e-8)


def test_generators_on_waves(example, no_charts):
    file = shared_file(WAVES)
    sea = numbers(file, skip=1, delimiter=";")
    data = f"data.output.file={file}", "parameters.cost=1", "variables.size.integer=false"
    sizes = list(example("generators", *data)["weights"].values())
    assert bcdf.buffered_cdf(sea * sizes, 2.0) == pytest.approx(0.01, rel=1e-5)
    envelope = ("constraints.blackout=rcdf(output <= size) >= 0.99", "variables.size.upper=")
    result = example("generators", *data, *envelope)
    assert bcdf.reduced_cdf(sea, list(result["weights"].values())) == pytest.approx(0.99, abs=1e-7)
