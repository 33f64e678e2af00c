"""The files of cases/files through the commands, with answers that can be worked out by hand."""

import json

import pytest

from bcdf.general.model import GeneralModel
from bcdf.model import Model
from bcdf.scenarios.tables import open_numbers, read_table
from tests.shared import CASES, ROOT, shared_file

FILES = CASES / "files"


@pytest.fixture
def evaluate(bcdf_command):
    """The CDF and the number of scenarios, or None if refused; and what was said."""

    def call(file, flags):
        done = bcdf_command("evaluate", FILES / file, "--json", *flags.split())
        assert done.code in (0, 2), done.err
        found = json.loads(done.out) if done.code == 0 else None
        return found and (pytest.approx(found["cdf"]), found["scenarios"]), " ".join(done.err.split())

    return call


@pytest.fixture
def run(bcdf_command, tmp_path, monkeypatch):
    """The least 50% CVaR: the result, or None if refused; and what was said."""
    monkeypatch.setattr(GeneralModel, "exhibits", Model.exhibits)

    def call(*settings):
        out = tmp_path / f"out{len(list(tmp_path.iterdir()))}"
        sets = [part for setting in settings for part in ("--set", f"data.r.{setting}")]
        done = bcdf_command("run", FILES / "cvar.toml", "--out", out, "--no-prefect", *sets)
        assert done.code in (0, 2), done.err
        return None if done.code else json.loads((out / "result.json").read_text()), " ".join(
            done.err.split()
        )

    return call


def test_a_marker_of_a_gap(evaluate):
    request = "--at -20 --columns Boats"
    found, said = evaluate("sentinel.csv", request)
    assert (found, "set --missing -99.99 -999." in said) == (None, True)
    assert "--drop-incomplete leaves out" in evaluate("sentinel.csv", f"{request} --missing -99.99 -999")[1]
    assert evaluate("sentinel.csv", f"{request} --missing -99.99 -999 --drop-incomplete")[0] == (0, 4)
    assert evaluate("sentinel.csv", f"{request} --missing")[0] == (2 / 6, 6)


def test_events_by_period(evaluate):
    request = "--at 1000 --columns Loss"
    found, said = evaluate("period_loss_table.csv", request)
    assert (found, "set --sum-by Period and --probability PeriodWeight" in said) == ((0.75, 4), True)
    assert "--sum-by Period" in evaluate("period_loss_table.csv", f"{request} --probability PeriodWeight")[1]
    # Of ten years, the second loses 900 + 700 and the seventh 1,500.
    assert evaluate("period_loss_table.csv", f"{request} --sum-by Period --probability PeriodWeight")[0] == (
        0.8,
        4,
    )
    assert evaluate("period_loss_table.csv", "--at 1000 --sum-by Period --period-count 10")[0] == (0.8, 10)


def test_a_second_column_of_dates(run):
    result, said = run("file=paired_dates.csv", "prices=true")
    assert (result, "'2024-01-02' in 'Date', and '2024-01-03' in 'Date.1'" in said) == (None, True)


def test_weights_under_another_name(run):
    result, said = run()
    assert (result, 'data.r.format.probability = "probability"' in said) == (None, True)
    result, _ = run("format.probability=probability")
    # The same table as ten equally likely rows, searched on a grid that holds the kink at w = 1/24.
    grid = [step / 2400 for step in range(2401)]
    rows = [(0.04, 0.01)] * 7 + [(-0.20, 0.02), (0.03, -0.06), (-0.05, -0.01)]
    least = min(sum(sorted(-(w * a + (1 - w) * b) for a, b in rows)[5:]) / 5 for w in grid)
    assert (result["objective"], result["warnings"]) == (pytest.approx(least, abs=1e-8), [])


@pytest.mark.parametrize("columns", [[], ['columns=["Close"]']])
def test_price_downloads(run, columns):
    one, _ = run("file=yf_one.csv", "prices=true", *columns)
    worst, next_worst = 1 - 10.1 / 10.5, 1 - 10.6 / 10.8  # half of three returns is one and a half
    assert (one["scenarios"], one["objective"]) == ({"r": 3}, pytest.approx((worst + next_worst / 2) / 1.5))
    many, said = run("file=yf_many.csv", "prices=true", *columns)
    assert (list(many["weights"]), many["warnings"]) == (["ALBA", "BRIX"], [])
    assert columns or "took 'Close' for the prices of 'ALBA', 'BRIX'" in said


def test_sections_and_prose(evaluate):
    found, said = evaluate("two_sections.csv", "--at 1 1")
    assert (found, "--last-row 6" in said, "--header-row 9" in said) == ((1 / 3, 3), True, True)
    found, said = evaluate("two_sections.csv", "--at 1 1 --last-row 6")
    assert (found, "Warning" in said) == ((1 / 3, 3), False)
    assert evaluate("two_sections.csv", "--at 13 1 --header-row 9")[0] == (1, 1)
    found, said = evaluate("prose_commas.csv", "--at 1")
    assert (found, "took line 5 for the header" in said) == ((2 / 3, 3), True)


def test_a_vendors_marker(evaluate):
    assert "--drop-incomplete leaves out" in evaluate("bloomberg_na.csv", "--at 70 92")[1]
    assert evaluate("bloomberg_na.csv", "--at 70 92 --drop-incomplete")[0] == (0.5, 2)


def test_where_on_the_command_line(evaluate):
    request = "--at 800 --columns Loss --no-probability --where"
    assert evaluate("period_loss_table.csv", f"{request} Period=2 Period=9")[0] == (2 / 3, 3)
    assert "expected COLUMN=VALUE" in evaluate("period_loss_table.csv", f"{request} Period")[1]


def test_an_option_that_would_change_a_store_is_refused(bcdf_command, evaluate, tmp_path):
    store = tmp_path / "store"
    assert bcdf_command("import", FILES / "sentinel.csv", "--out", store, "--missing", -99.99).code == 0
    assert evaluate(store, "--at -20 --columns Boats --drop-incomplete")[0] == (0, 4)
    assert "is a store, so --missing has no use" in evaluate(store, "--at 1 1 --missing -999")[1]


CLEAN = [
    *sorted((ROOT / "bcdf" / "examples").rglob("*.csv")),
    *sorted((CASES / "small").glob("*.csv")),
    *(CASES / "inputs" / name for name in ("pool-clean.csv", "matrix_losses.txt", "times-zero-survives.csv")),
    "CDX_NA_IG_S7_SPREADS.csv",
    "evd_lossalae.csv",
    "evd_sealevel.csv",
    "ec-benchmark_dataset_A_1year.txt",
    "sp500_index.csv.gz",
]


@pytest.mark.parametrize("file", CLEAN, ids=lambda file: str(file).removeprefix(str(ROOT)))
def test_clean_files_draw_no_warning(file):
    file, notices = shared_file(f"data/{file}") if isinstance(file, str) else file, []
    stream = open_numbers(file, empty="nan", emit=notices.append)
    assert sum(len(chunk.values) for chunk in stream) > 0
    table = read_table(file, emit=notices.append)
    for name in stream.names:
        table.numbers(table.column(name))
    assert [notice.text for notice in notices if notice.warning] == []
