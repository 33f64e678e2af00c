import json

import numpy as np
import pytest

from bcdf.general.model import GeneralModel
from bcdf.model import Model

NAMES = ["a", "b", "c", "d"]
PORTFOLIO = """
kind = "general"
minimize = "cvar(loss, 0.9)"
[data.r]
file = "returns.csv"
[variables.w]
per = "r"
lower = 0
[outcomes]
gain = "sum(r * w)"
loss = "-gain"
[constraints]
budget = "sum(w) == 1"
"""


def write_table(path, header, rows):
    path.write_text("".join(",".join(map(str, row)) + "\n" for row in [header, *rows]))


@pytest.fixture
def returns(tmp_path):
    """The returns that PORTFOLIO reads."""
    rng = np.random.default_rng(3)
    drawn = rng.normal([0.002, 0.004, 0.006, 0.01], [0.01, 0.02, 0.03, 0.05], (150, 4))
    drawn += 0.01 * rng.normal(size=(150, 1))
    write_table(tmp_path / "returns.csv", NAMES, drawn.tolist())
    return drawn


@pytest.fixture
def no_charts(monkeypatch):
    """Most tests read no report, and its curves take longer than their solve."""
    monkeypatch.setattr(GeneralModel, "exhibits", Model.exhibits)


@pytest.fixture
def run(bcdf_command, tmp_path):
    """Run a config's text with `--set` texts. Returns how the command ended, and its result.json or None."""

    def call(*settings, config=PORTFOLIO, out="out", flags=(), command="run"):
        (tmp_path / "problem.toml").write_text(config)
        sets = [part for setting in settings for part in ("--set", setting)]
        done = bcdf_command(
            command, tmp_path / "problem.toml", "--out", tmp_path / out, "--no-prefect", *sets, *flags
        )
        file = tmp_path / out / "result.json"
        return done, json.loads(file.read_text()) if file.exists() else None

    return call


@pytest.fixture
def solved(run):
    def call(*settings, **keywords):
        done, result = run(*settings, **keywords)
        assert done.code == 0, done.err
        return result

    return call


@pytest.fixture
def refused(run):
    """The one line of the error."""

    def call(*settings, **keywords):
        done, result = run(*settings, out="refused", **keywords)
        assert (done.code, result, done.out) == (2, None, ""), done.err
        assert done.err.splitlines()[-1].startswith("Error: ")
        return done.err.splitlines()[-1]

    return call
