"""bcdf.run and bcdf.open_run, held to what the command gives for the same input."""

import gc
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import bcdf
from bcdf.api.display import Messages
from bcdf.events import StepDone
from tests.runs.deals import answer, result_in, simulated_deal
from tests.shared import CASES, ROOT

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

BPOE = {"structure.risk": "bpoe"}
BPOE_OPTIMUM = 726.852496  # of cases/small, from one LP with a row for each scenario
POOL = pd.read_csv(CASES / "small" / "pool.csv")


def small_config(pool=POOL):
    config = tomllib.loads((CASES / "small" / "deal.toml").read_text())
    config["pool"]["file"] = pool
    config["scenarios"]["file"] = CASES / "small" / "default_times.csv"
    return config


def evaluated(table, formula="cvar(claims.loss, 0.5)", **section):
    config = {"kind": "general", "data": {"claims": {"file": table, **section}}, "evaluate": formula}
    return bcdf.run(config, progress=False)


@pytest.fixture(scope="module")
def simulated(tmp_path_factory):
    config = simulated_deal(tmp_path_factory.mktemp("simulated") / "deal")
    return bcdf.run(config, config.parent / "out", BPOE, progress=False)


@pytest.mark.slow
def test_a_path_gives_the_answer_of_the_command(deal, tmp_path, bcdf_command, capsys):
    run = bcdf.run(deal, tmp_path / "python", BPOE)
    shown = capsys.readouterr()
    assert (shown.out, "optimising" in shown.err) == ("", True)
    bcdf_command("run", deal, "--out", tmp_path / "command", "--no-prefect", "--set", "structure.risk=bpoe")
    stored = result_in(tmp_path / "command")
    assert answer(run.result) == answer(stored)
    assert (run.weights, run.attachments, run.limits) == tuple(
        stored[key] for key in ("weights", "attachments", "limits")
    )
    assert (run.success, run.objective) == (True, pytest.approx(BPOE_OPTIMUM, rel=2e-6))


def test_frames_are_matched_by_label_and_kept_with_the_run(tmp_path, bcdf_command):
    config = small_config(POOL.set_index("name").iloc[::-1])
    times = pd.read_csv(config["scenarios"]["file"], skip_blank_lines=False)
    config["scenarios"] |= {"file": times.rename_axis("trial"), "periods": np.int64(5)}
    run = bcdf.run(config, tmp_path, BPOE, progress=False)
    assert run.objective == pytest.approx(BPOE_OPTIMUM, rel=2e-6)
    assert list(run.weights) == list(POOL["name"])[::-1]
    assert config["scenarios"]["file"].shape == times.shape  # the caller's mapping is unchanged
    assert bcdf.run(config, tmp_path, BPOE, progress=False).result == run.result  # not solved again
    times.iloc[700:].to_csv(tmp_path / "second.csv", index=False)
    assert bcdf_command("validate", tmp_path, "--scenarios", tmp_path / "second.csv").code == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    "table",
    [
        {"loss": [0, 1, 2, 7]},
        {"loss": np.array([0, 1, 2, 7], np.float32)},
        [{"loss": loss} for loss in (0, 1, 2, 7)],
        pa.table({"loss": [0.0, 1, 2, 7]}),
        pd.Series([0, 1, 2, 7], name="loss"),
        pd.DataFrame({"loss": [0, "1", 2.0, 7]}, index=list("abcd")),
        pd.DataFrame({"loss": pd.array([0, 1, 2, 7], "Int64")}, index=[9, 4, 70, 1]),
        pd.DataFrame({"loss": pd.Categorical([0, 1, 2, 7])}, pd.period_range("2020", periods=4, freq="M")),
        pd.DataFrame({"loss": [0, 1, 2, 7]}, pd.MultiIndex.from_product([["a", "b"], [2020, 2021]])),
        {"loss": [0, 2, 7], "scenario_probability": [0.5, 0.25, 0.25]},
    ],
)
def test_each_kind_of_table(table):
    assert evaluated(table).objective == pytest.approx((2 + 7) / 2)


@pytest.mark.parametrize("name", [None, "year"])
@pytest.mark.parametrize(
    "years",
    [
        [2020, 2021],
        ["2020", "2021"],
        pd.Categorical([2020, 2021]),
        pd.PeriodIndex(["2020", "2021"], freq="Y"),
    ],
)
def test_numbers_in_an_index_are_no_outcome(years, name):
    table = pd.DataFrame({"a": [0.0, 1], "b": [2.0, 3]}, pd.Index(years, name=name))
    assert evaluated(table, "mean(sum(claims))").objective == pytest.approx(3)


@pytest.mark.parametrize("name", [None, "Day"])
def test_prices_are_ordered_by_the_dates_of_their_index(name):
    days = pd.to_datetime(["2024-01-04", "2024-01-03", "2024-01-02"]).rename(name)
    run = evaluated(pd.DataFrame({"A": [99.0, 90, 100]}, days), "cvar(-claims.A, 0.5)", prices=True)
    assert run.objective == pytest.approx(0.1)  # the fall from 100 to 90


@pytest.mark.parametrize("levels", [(0, 1), (1, 0)])
def test_a_price_download_gives_its_closing_prices(levels):
    closes = pd.DataFrame(
        {"A": [100.0, 90, 99], "B": 5.0}, pd.date_range("2024-01-02", periods=3, name="Date")
    )
    parts = {"Open": closes**2, "High": closes**3, "Low": closes**0.5, "Close": closes, "Volume": closes * 0}
    download = pd.concat(parts, axis=1).reorder_levels(levels, axis=1)
    assert evaluated(download, "cvar(-claims.A, 0.5)", prices=True).objective == pytest.approx(0.1)


@pytest.mark.parametrize(
    ("pool", "message"),
    [
        (POOL.assign(spread_bp=[50, "wide", *POOL["spread_bp"][2:]]), r"pool.file \(a data frame\), row 2, "),
        (POOL.assign(spread_bp=[np.nan, *POOL["spread_bp"][1:]]), r"pool.file \(a data frame\), row 1"),
        (pd.concat([POOL, POOL["recovery"]], axis=1), "two columns named 'recovery'"),
        (pd.concat({"Close": POOL}, axis=1), r"frame\['Close'\]"),
        (POOL.to_numpy(), "must be a path, a data frame"),
        ({"name": ["A", "B"], "spread_bp": [1]}, "'spread_bp' has 1 rows"),
        ({"name": POOL["name"], "spread_bp": POOL["spread_bp"][::-1]}, "labels would be lost"),
    ],
)
def test_a_bad_table_is_named_and_leaves_nothing(pool, message, tmp_path):
    with pytest.raises(bcdf.InputError, match=message):
        bcdf.run(small_config(pool), tmp_path / "out", progress=False)
    assert list(tmp_path.iterdir()) == []


def test_errors_speak_of_arguments_and_not_of_flags():
    with pytest.raises(bcdf.InputError, match=r"with overrides pool.max_wieght: .* 'max_weight'"):
        bcdf.run(small_config(), overrides={"pool.max_wieght": 1}, progress=False)
    with pytest.raises(bcdf.InputError, match=r"pool\.caps has the label 'A' twice"):
        bcdf.run(small_config(), overrides={"pool.caps": pd.Series([0.1, 0.2], ["A", "A"])})


def test_an_infeasible_deal_is_an_answer_and_keeps_the_earlier_one(simulated):
    config = Path(simulated.folder).parent / "deal.toml"
    with pytest.warns(UserWarning, match="better result") as caught:
        run = bcdf.run(config, simulated.folder, {"pool.min_income_bp": 300}, progress=False)
    assert {warning.filename for warning in caught} == {__file__}
    assert (run.status, run.success, run.objective, run.weights) == ("infeasible", False, None, {})
    assert "income" in repr(run)
    assert bcdf.open_run(simulated.folder).result == simulated.result


def test_a_temporary_folder_lasts_as_long_as_its_run(tmp_path):
    run = evaluated({"loss": [0, 1, 2, 7]})
    folder = Path(run.folder)
    shutil.copytree(folder, tmp_path / "copy")
    run.save_report(tmp_path / "report.html")
    assert (tmp_path / "report.html").read_bytes() == (folder / "report.html").read_bytes()
    del run
    gc.collect()
    assert not folder.exists()
    assert bcdf.open_run(tmp_path / "copy").objective == pytest.approx(4.5)  # though its input is gone


def test_labelled_tables(simulated):
    weights, attachments = simulated.weights.to_pandas(), simulated.attachments.to_pandas()
    assert (weights.name, weights.to_dict()) == ("weight", simulated.weights)
    assert attachments.loc["T3"].tolist() == simulated.attachments["T3"]
    assert simulated.limits.to_pandas().loc["T3", "value"] == simulated.limits["T3"]["value"]
    many = bcdf.LabelledTable({f"N{n}": n / 1000 for n in range(45)}, "name", "weight")
    lines = repr(many).splitlines()
    assert (lines[1].split(), lines[-1].strip()) == (["N44", "0.0440"], "The largest 30 of 45.")


@pytest.mark.slow
def test_validation_is_that_of_the_command_and_joins_the_report(simulated, tmp_path, bcdf_command):
    tested = simulated.validate(count=5000, seed=3, progress=False)
    assert "5,000 fresh scenarios" in simulated._repr_html_()
    command = bcdf_command("validate", simulated.folder, "--count", 5000, "--seed", 3)
    assert command.out.startswith(repr(tested))
    # The run's own structure, given back in each form, has the same figures.
    for weights, attachments in [
        (simulated.weights, simulated.attachments),
        (simulated.weights.to_pandas()[::-1], simulated.attachments.to_pandas()),
    ]:
        again = simulated.validate(count=5000, seed=3, weights=weights, attachments=attachments)
        assert again.measure("cost_bp") == tested.measure("cost_bp")
    stressed = simulated.validate(count=5000, overrides={"scenarios.correlation": 0.8}, progress=False)
    assert (stressed.verdict, stressed.holds) == ("broken", False)
    with pytest.raises(bcdf.InputError, match="count must be a whole number"):
        simulated.validate(count=0)
    with pytest.raises(bcdf.InputError, match="default_probability"):
        tested.measure("default")


def test_a_replaced_run_is_not_validated_in_silence(deal, tmp_path):
    first = bcdf.run(deal, tmp_path / "out", BPOE, progress=False)
    second = bcdf.run(deal, first.folder, BPOE | {"pool.max_weight": 0.2}, warm_start=first, progress=False)
    assert second.result["changes"]["since"] == first.folder
    with pytest.raises(bcdf.InputError, match="A later run has replaced"):
        first.validate()


def test_an_interrupted_call_goes_on_from_its_checkpoint(simulated, tmp_path, monkeypatch):
    def interrupt(messages, event):
        if isinstance(event, StepDone) and event.step == "w-step":
            raise KeyboardInterrupt

    config = Path(simulated.folder).parent / "deal.toml"
    with monkeypatch.context() as patch:
        patch.setattr(Messages, "emit", interrupt)
        with pytest.raises(KeyboardInterrupt):
            bcdf.run(config, tmp_path, BPOE, progress=False)
    run = bcdf.run(config, tmp_path, BPOE, progress=False)
    assert (run.result["resumed"], run.weights) == (True, simulated.weights)


@pytest.mark.long
def test_a_run_with_a_frame_on_s3(s3_bucket):
    run = bcdf.run(small_config(), f"{s3_bucket}/deal", BPOE, progress=False)
    assert run.objective == pytest.approx(BPOE_OPTIMUM, rel=2e-6)
    assert bcdf.open_run(f"{s3_bucket}/deal")._repr_html_() == run._repr_html_()


@pytest.mark.slow
def test_a_client_does_the_work_and_stays_open(simulated, tmp_path):
    from distributed import Client, get_task_stream

    loopback = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with Client(n_workers=1, processes=False, set_as_default=False, **loopback) as client:
        config = Path(simulated.folder).parent / "deal.toml"
        run = bcdf.run(config, tmp_path, BPOE, client, progress=False)
        assert answer(run.result) == answer(simulated.result)
        with get_task_stream(client) as stream:
            run.validate(count=2000, progress=False)
        assert stream.data
        assert client.submit(abs, -1).result() == 1


def test_a_run_shows_what_binds_and_the_unit_of_its_prices(simulated):
    assert "Binding" in repr(simulated)
    assert simulated.result["shadow_prices"][0]["effect"] in repr(simulated)
    assert "in bp of pool notional" in repr(simulated.limits)
    assert "in bp of pool notional" in simulated.limits._repr_html_()


def test_a_run_of_format_version_1_opens():
    folder = ROOT / "tests" / "fixtures" / "v1" / "run"
    run = bcdf.open_run(folder)
    assert run.weights == result_in(folder)["weights"]
    assert "Cost" in repr(run)


@pytest.mark.slow
def test_it_needs_no_pandas_and_starts_no_prefect():
    script = """
import sys
class NoPandas:
    def find_spec(self, name, *_):
        if name == "pandas":
            raise ModuleNotFoundError(name, name=name)
sys.meta_path.insert(0, NoPandas())
import bcdf
claims = {"file": {"loss": [0, 1, 2, 7]}}
run = bcdf.run({"kind": "general", "data": {"claims": claims}, "evaluate": "cvar(claims.loss, 0.5)"})
assert run.objective == 4.5 and repr(run.weights) and run.limits._repr_html_()
assert not {"pandas", "prefect", "distributed", "IPython"} & sys.modules.keys()
"""
    done = subprocess.run([sys.executable, "-c", script], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
