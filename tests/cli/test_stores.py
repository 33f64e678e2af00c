"""simulate, import and verify."""

from bcdf.scenarios.store import Store
from tests.runs.deals import QUICK, answer, result_in, simulated_deal


def test_a_simulated_store_gives_the_same_run(bcdf_command, deal, tmp_path):
    config, store = simulated_deal(tmp_path / "simulated"), tmp_path / "scenarios.zarr"
    done = bcdf_command("simulate", config, "--out", store)
    assert (done.code, "2,000 scenarios, 12 columns" in done.out) == (0, True)
    assert bcdf_command("simulate", config, "--out", store, "--set", "scenarios.seed=2").code == 2
    flags = (*QUICK, "--set", "structure.risk=bpoe")
    bcdf_command("run", config, "--out", tmp_path / "a", *flags)
    bcdf_command("run", deal, "--out", tmp_path / "b", "--set", f"scenarios.file={store}", *flags)
    assert answer(result_in(tmp_path / "a")) == answer(result_in(tmp_path / "b"))


def test_import_and_verify(bcdf_command, tmp_path):
    table, store = tmp_path / "table.csv", tmp_path / "table.zarr"
    table.write_text("a;b;c\n1,500;2;3\n4,250;5;6\n")
    assert bcdf_command("import", table, "--out", store, "--columns", "a", "c", "--decimal", ",").code == 0
    assert Store.open(store).read(0).values.tolist() == [[1.5, 3], [4.25, 6]]
    whole = bcdf_command("verify", store, "--quiet")
    assert (whole.code, whole.err, Store.open(store).digest in whole.out) == (0, "", True)
    (store / "values/c/0/0").unlink()
    damaged = bcdf_command("verify", store)
    assert (damaged.code, "values/c/0/0" in damaged.err) == (2, True)
    assert bcdf_command("verify", tmp_path / "absent").code == 2
