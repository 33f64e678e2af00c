import json

import numpy as np
import pytest

from tests.general.conftest import write_table
from tests.library.programs import dual_buffered, dual_reduced
from tests.shared import shared_file

KEYS = ("reduced_cdf", "cdf", "buffered_cdf")


@pytest.fixture
def evaluate(bcdf_command):
    def call(*arguments):
        done = bcdf_command("evaluate", *arguments, "--json")
        assert done.code == 0, done.err
        return json.loads(done.out)

    return call


@pytest.mark.parametrize(
    ("file", "point", "expected"),
    [
        ("ec-benchmark_dataset_A_1year.txt", (0.4, 4.0), (0, 0.01578459, 0.09785880)),
        ("ec-benchmark_dataset_A_1year.txt", (4, 10), (0.96085507, 0.98525998, 1)),
        ("evd_lossalae.csv", (2000, 1000), (0, 0.034, 0.11956235)),
        ("evd_lossalae.csv", ("5e5", "1E+5"), (0.93214439, 0.984, 1)),
    ],
)
def test_waves_and_claims(evaluate, file, point, expected):
    found = evaluate(shared_file(f"data/{file}"), "--at", *point)
    assert [found[key] for key in KEYS] == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("texts", [("-1e-2", "-.5"), ("1.5%", "+1.2"), ("-1.5%", "-12E-1")])
def test_both_tails_of_a_weighted_table_with_gaps(evaluate, tmp_path, texts, sign):
    rng = np.random.default_rng(0)
    X, p = rng.normal(size=(200, 2)) * [0.01, 1], rng.dirichlet(np.ones(200))
    rows = [[f"day {n}", y, x if n else "", weight] for n, (x, y, weight) in enumerate(np.c_[X, p].tolist())]
    write_table(tmp_path / "t.csv", ["when", "y", "x", "scenario_probability"], rows)
    flags = ["--columns", "X", "y", "--drop-incomplete", *["--upper"] * (sign < 0)]
    found = evaluate(tmp_path / "t.csv", "--at", *texts, *flags)
    x = sign * np.array([float(text.replace("%", "e-2")) for text in texts])
    X, p = sign * X[1:], p[1:] / p[1:].sum()
    expected = dual_reduced(X, x, p), p[(x >= X).all(axis=1)].sum(), dual_buffered(X, x, p)
    assert [found[key] for key in KEYS] == pytest.approx(expected, abs=1e-8)
    a = [column["buffered_a"] for column in found["columns"]]
    assert p @ np.maximum((x - X) @ a + 1, 0) == pytest.approx(expected[2], abs=1e-8)


def test_the_column_that_drives_the_risk_is_named(bcdf_command, tmp_path):
    write_table(tmp_path / "t.csv", ["calm", "wild"], [(n % 2 + 0.5, n + 0.5) for n in range(10)])
    done = bcdf_command("evaluate", tmp_path / "t.csv", "--at", 100, 9)
    assert "Most of 1 - rCDF comes from wild." in done.out
    assert "bCDF leans most on wild." in bcdf_command("evaluate", tmp_path / "t.csv", "--at", 100, 1).out


@pytest.mark.slow
def test_gaps_in_a_table_and_in_its_store(bcdf_command, evaluate, tmp_path):
    table, store = shared_file("data/evd_sealevel.csv"), tmp_path / "sea.zarr"
    arguments = ("--at", 3.6, 2.6, "--columns", "dover", "harwich")
    assert bcdf_command("import", table, "--out", store).code == 0
    for source, words in ((table, "line 2, column 'harwich'"), (store, "row 0, column 'harwich'")):
        done = bcdf_command("evaluate", source, *arguments)
        assert (done.code, words in done.err, done.out) == (2, True, "")
    found = evaluate(table, *arguments, "--drop-incomplete")
    assert found["scenarios"] == 45
    assert evaluate(store, *arguments, "--drop-incomplete", "--workers", 1) == found


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (("--at", 1), "one number for each of the columns 'x', 'y'"),
        (("--at", "1,2"), "--at: '1,2' is not a finite number"),
        (("--at", "nan", 1), "--at: 'nan' is not a finite number"),
        (("--at", 1, "--columns", "z"), "has no column 'z'"),
        (("--at", 1, 2, "--columns", "x", "X"), "each column once"),
    ],
)
def test_a_bad_request(bcdf_command, tmp_path, arguments, words):
    write_table(tmp_path / "t.csv", ["x", "y"], [(0.5, 1), (2.5, 3)])
    done = bcdf_command("evaluate", tmp_path / "t.csv", *arguments)
    assert (done.code, words in done.err) == (2, True), done.err
