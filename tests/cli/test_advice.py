"""Files as people bring them. A message that suggests a setting is tested by applying that setting."""

import json
import re
import shlex
import tomllib
import warnings

import pandas as pd
import pytest

import bcdf
from bcdf.credit.pool.config import PoolSection
from bcdf.credit.pool.reader import read_pool
from bcdf.scenarios.store import Store
from bcdf.scenarios.stream import write_stream
from bcdf.scenarios.tables.labels import label_key, matcher

EVENTS = "Year,{},EventId,Loss\n1,1,11,600\n1,2,11,700\n3,1,13,200\n3,2,13,300\n"
DEAL = """kind = "cdo"
pool = { file = "pool.csv", fixed = "equal" }
scenarios = { file = "times.csv", periods = 2 }
structure = { interest_rate = 0.04 }
tranches = [{ name = "Equity", spread_bp = 1500 }, { name = "Senior", spread_bp = 60, limit = 0.05 }]
"""


@pytest.fixture
def evaluate(bcdf_command, tmp_path):
    """P[Loss >= at], the number of scenarios and the messages."""

    def call(content, at, *flags):
        (tmp_path / "t.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        done = bcdf_command("evaluate", tmp_path / "t.csv", "--upper", "--json", "--at", at, *flags)
        found = json.loads(done.out) if done.code == 0 else {}
        return found.get("cdf"), found.get("scenarios"), done.err

    return call


def flags_in(advice):
    return shlex.split(re.sub(r"(--[\w-]+) to ", r"\1 ", advice))


@pytest.mark.parametrize(
    ("content", "flags", "advice", "expected"),
    [
        ("day,Loss\na,1\nb,9\nc,2\nTotal,12\n", "", r"set (--last-row \d+)", (1 / 3, 3)),
        ("Loss\n1\n9\n2\n4\n16\n", "", r"set (--last-row \d+)", (1 / 4, 4)),
        ("Loss,b\n1,2\n9,2\nend of file\n", "--columns Loss", r"set (--last-row \d+)", (1 / 2, 2)),
        ("Loss,b\n1,2\n9,2\n\nLoss,b\n7,7\n", "--columns Loss", r"Set (--last-row \d+)", (1 / 2, 2)),
        ("Loss,b\n1,2\n9,2\n\nLoss,b\n7,7\n", "--columns Loss", r"(--header-row \d+)", (1, 1)),
        ("a,b\nLoss,Gain\n1,2\n9,2\n", "--columns x", r"set (--header-row \d+)", None),
        (
            "Year,Loss\n1,1\n2,9\nTotal,10\n",
            "--max-by Year --period-count 4",
            r"set (--last-row \d+)",
            (1 / 4, 4),
        ),
        ("Loss;b\n1.250;2\n9.500;2\n", "--columns Loss", r"Set (--decimal to '\.')", (1 / 2, 2)),
        ("Loss,b\n1,2\nshut,3\n9,2\n", "--columns Loss --drop-incomplete", r"(--missing \w+)", (1 / 2, 2)),
        ("Loss,b\n1,2\n9,2\nthe end,of it\n", "--columns Loss", r"set (--last-row \d+)", (1 / 2, 2)),
        (",Loss\n0.5,1\n1.5,9\n", "", r"with (--columns)", (1 / 2, 2)),
        ("1\n9\n2\n", "", r"Set (--header-row to \d+)", (1 / 2, 2)),
        ("Loss,b\n1,2\n,3\n9,2\n", "--columns Loss", r"(--drop-incomplete)", (1 / 2, 2)),
        (
            "Missing values are -99\nLoss,b\n1,2\n-99,3\n9,2\n",
            "--columns Loss --drop-incomplete",
            r"(--missing -?\d+)",
            (1 / 2, 2),
        ),
        ("Loss,weight\n1,0.9\n9,0.1\n", "--columns Loss", r"(--probability \w+)", (0.1, 2)),
        ("Loss,weight\n1,0.9\n9,0.1\n", "--columns Loss", r"(--no-probability)", (0.5, 2)),
        (
            "Year,EventId,Loss,PeriodWeight\n1,7,3,0.2\n1,8,4,0.2\n4,9,1,0.2\n",
            "--columns Loss",
            r"set (--sum-by \w+) and (--probability \w+)",
            (0.2, 3),
        ),
    ],
)
def test_advice_on_a_table_of_scenarios(evaluate, content, flags, advice, expected):
    *_, said = evaluate(content, 5, *flags.split())
    given = flags_in(" ".join(re.search(advice, said).groups()))
    given += ["Loss"] * (given == ["--columns"])
    if expected is None:  # the column can be named only under the other header
        flags, expected = "--columns Loss", (1 / 2, 2)
    *found, said = evaluate(content, 5, *flags.split(), *given)
    assert found == pytest.approx(expected), said
    assert not re.search(advice, said)


@pytest.mark.parametrize("header", ["Sample", "Simulation", "simulId", "rlz_id", "Ziehung"])
def test_samples_of_the_same_years(evaluate, header):
    content, flags = EVENTS.format(header), ["--columns", "Loss", "--period-count"]
    *_, said = evaluate(content, 1000, *flags, 10, "--sum-by", "Year")
    one, both = (
        flags_in(re.search(advice, said)[1]) for advice in (r"set (--where \S+)\.", "set (--sum-by .*), and")
    )
    assert evaluate(content, 600, *flags, 10, "--sum-by", "Year", *one)[:2] == (0.1, 10)
    *found, said = evaluate(content, 600, *flags, 20, *both)
    assert (found, "Warning" in said) == ([0.1, 20], False)


def test_samples_that_begin_far_down_the_file(evaluate):
    rows = "".join(f"{year},{sample},{year},5\n" for sample in (1, 2) for year in range(300))
    flags = ["--columns", "Loss", "--sum-by", "Year", "--period-count", "300"]
    assert "different 'Sample'" in evaluate(f"Year,Sample,EventId,Loss\n{rows}", 7, *flags)[2]


def test_the_largest_event_of_a_year(evaluate):
    content, flags = "Year,EventId,Loss\n1,11,600\n3,13,1200\n1,12,700\n4,14,-100\n", ["--period-count", 10]
    assert evaluate(content, 1000, "--max-by", "Year", *flags)[:2] == (0.1, 10)
    assert evaluate(content, 700, "--max-by", "Year", *flags)[0] == 0.2
    assert evaluate(content, 0, "--max-by", "Year", *flags)[0] == 0.9
    assert "not both" in evaluate(content, 0, "--max-by", "Year", "--sum-by", "Year", *flags)[2]


@pytest.mark.parametrize(
    "content",
    [
        "#YY  MM Loss  DPD\n#yr  mo    m  sec\n2020 01 1.20 8.10\n2020 02 9.90 7.50\n",
        "date,Loss\n,[m EUR]\n2020-01-01,1\n2020-01-02,9\n",
        "Loss\nMWh\n1\n9\n",
    ],
)
def test_a_row_of_units(evaluate, content):
    *found, said = evaluate(content, 5, "--columns", "Loss")
    assert found == [0.5, 2]
    assert "left out line 2, taken for units" in said


@pytest.mark.parametrize("row", ["#DIV/0!,#DIV/0!,x", "oops,3,x", "shut,shut,2020-01-01"])
def test_a_damaged_first_scenario_is_not_taken_for_units(evaluate, row):
    assert evaluate(f"Loss,b,day\n{row}\n1,2,y\n9,2,z\n", 5, "--columns", "Loss")[0] is None


@pytest.mark.parametrize(
    "index",
    [None, [5, 3], [-1, 0], ["x", "y"], pd.date_range("2020", periods=2), [[1, 1], [3, 4]]],
)
@pytest.mark.parametrize("again", [False, True])
def test_a_frame_that_was_saved_with_its_index(evaluate, tmp_path, index, again):
    pd.DataFrame({"Loss": [1.5, 9.5]}, index).to_csv(tmp_path / "t.csv")
    if again:
        pd.read_csv(tmp_path / "t.csv").to_csv(tmp_path / "t.csv")
    *found, said = evaluate((tmp_path / "t.csv").read_text(), 5)
    assert found == [0.5, 2], said


def test_all_missing_columns_are_named_at_once(evaluate):
    assert "has no columns 'x', 'y'." in evaluate("a,b\n1,2\n", 1, 2, 3, "--columns", "x", "a", "y")[2]


@pytest.fixture
def pool(tmp_path):
    """The pool, or None if it is refused, and the warnings or the error."""

    def call(content, **keys):
        (tmp_path / "pool.csv").write_text(content)
        said = []
        try:
            found = read_pool(PoolSection(file=str(tmp_path / "pool.csv"), **keys), said.append)
        except bcdf.InputError as error:
            return None, str(error)
        return found, " ".join(notice.text for notice in said if notice.warning)

    return call


def keys_in(advice):
    return tomllib.loads(advice)["pool"]


TIERS = "Ticker,Tier,Ccy,Spread5y,Quality\n"
TIERS += "A,SNR,USD,60,high\nB,SNR,USD,90,high\nB,SUB,USD,180,low\nC,SNR,EUR,250,thin\n"


@pytest.mark.parametrize(
    ("content", "advice", "spreads"),
    [
        (TIERS, r"(pool.format.where = \{.*?\})", [60, 90, 250]),
        (TIERS + "C,SNR,USD,240,thin\n", r"(pool.format.where = \{.*?\})", [60, 90, 240]),
        (TIERS + "D,SUB,USD,7,low\n", r"(pool.format.where = \{.*?\})\. That leaves out 1 ", [60, 90, 250]),
        (TIERS, r'(pool.columns.obligor = "\w+")', [60, 90, 180, 250]),
        ("name,spread_bp\na,60\nb,\n", r"(pool.drop_unquoted = true)", [60]),
        ("name,spread_bp\na,60\nb,90\nsee above,the notes\n", r"(pool.format.last_row = \d+)", [60, 90]),
        ("date,A,B\n2020-01-01,50,80\n2020-01-02,60,90\n", r'(pool.columns.spread_bp = "[\d-]+")', [60, 90]),
    ],
)
def test_advice_on_a_pool(pool, content, advice, spreads):
    found, said = pool(content, **keys_in(re.search(advice, pool(content)[1])[1]))
    assert found is not None, said
    assert found.spread_bp.tolist() == spreads


@pytest.mark.parametrize(
    ("content", "keys", "advice", "figure", "expected"),
    [
        ("name,spread\na,0.6\nb,0.9\n", {}, r'Set (\S+) to "fraction", ("percent")', "spread_bp", [60, 90]),
        ("name,spread_bp,recovery\na,60,40\n", {}, r'set (\S+) = ("percent")', "recovery", [0.4]),
        (
            "name,spread_bp,weight\na,60,30\nb,9,10\n",
            {"fixed": "column"},
            r'set (\S+) = ("amount")',
            "fixed_weights",
            [0.75, 0.25],
        ),
        ("name,spread_bp,loading\na,60,3\n", {}, r"(pool.columns.loading) = (false)", "spread_bp", [60]),
        ("name,spread_bp\na,60\nb,90\nTotal,7\n", {}, r"set (\S+) = (\d+)", "spread_bp", [60, 90]),
        (
            "name,issuer,spread_bp,loading\na,x,60,0.3\nb,x,90,0.4\n",
            {},
            r"set (\S+) = (false)",
            "loadings",
            [0.3, 0.4],
        ),
    ],
)
def test_advice_on_the_columns_of_a_pool(pool, content, keys, advice, figure, expected):
    found, said = pool(
        content, **keys, **keys_in(" = ".join(re.search(advice, pool(content, **keys)[1]).groups()))
    )
    assert found is not None, said
    assert getattr(found, figure).tolist() == pytest.approx(expected)


@pytest.mark.parametrize(
    ("rows", "advice", "mean"),
    [
        ("01/02/2020,10\n03/01/2020,20\n", r'Set (\S+) to ("\S+") or', -0.5),
        ("2020-01-01,10\n2020-01-02,20\n2020-01-03,\n", r'set (\S+) = ("drop")', 1),
        ("2020-01-01,10\n2020-01-02,20\n,15\n", r"set (\S+) = (\d+)", 1),
        ("2020-01-01,10,A\n2020-01-01,5,B\n2020-01-02,20,A\n2020-01-02,5,B\n", r"set (\S+) = (\{.*\})", 1),
    ],
)
def test_advice_on_prices(tmp_path, rows, advice, mean):
    (tmp_path / "p.csv").write_text("date,price" + ",ticker" * ("A" in rows) + "\n" + rows)
    config = {
        "kind": "general",
        "evaluate": "mean(p)",
        "data": {"p": {"file": tmp_path / "p.csv", "prices": True}},
    }
    with pytest.raises(bcdf.InputError) as error:
        bcdf.run(config, progress=False)
    key, value = re.search(advice, str(error.value)).groups()
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        assert (
            bcdf.run(config, overrides={key: tomllib.loads(f"x = {value}")["x"]}, progress=False).objective
            == mean
        )


def test_a_loss_given_default_is_no_recovery(pool):
    content = "name,spread_bp,LGD\na,300,0.9\n"
    assert "pool.columns.lgd" in pool(content)[1]
    assert "1 - LGD" in pool(content, columns={"recovery": "LGD"})[1]
    assert pool(content, columns={"lgd": "LGD"})[0].recovery.tolist() == [0.1]


def test_all_missing_columns_of_a_pool_are_named_at_once(pool):
    assert re.search("pool.columns.name.*pool.columns.spread_bp", pool("who,pays\na,60\n")[1])
    assert re.search("'x'.*'y'", pool("who,pays\na,60\n", columns={"name": "x", "spread_bp": "y"})[1])


def tape(header, cells):
    return f"name,spread_bp,{header}\n" + "".join(f"L{row},300,{cell}\n" for row, cell in enumerate(cells))


@pytest.mark.parametrize("header", ["Issuer Ticker", "Issuer LEI", "Debtor", "Customer ID", "Kreditnehmer"])
def test_a_column_that_groups_names_as_a_borrower_would(pool, header):
    content = tape(header, ["7", "7", "7", "8"] if "ID" in header else ["Alba", "ALBA.", "Alba", "Brix"])
    named = re.search(r'Set pool.columns.obligor to "(.*?)"', pool(content)[1])[1]
    assert len(set(pool(content, columns={"obligor": named})[0].obligors)) == 2
    assert pool(content, columns={"obligor": False})[1] == ""


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        ("Desk", ["north", "south"] * 10),
        ("Fitch", ["BB+", "BB+", "B-", "BBB"]),
        ("Due", ["2030-01-01", "2030-01-01", "2031-01-01"]),
        ("Par", ["100", "100", "200"]),
        ("Agent,sector", ["x,Oil", "x,Food", "y,Oil", "y,Banks"]),
    ],
)
def test_other_columns_that_repeat_draw_no_warning(pool, header, cells):
    assert pool(tape(header, cells))[1] == ""


def test_the_warnings_on_obligors_that_the_manual_promises(pool):
    assert pool(tape("Issuer,Issuer", ["x,Alba", "y,Alba", "z,Brix"]))[0].obligors == ("Alba", "Alba", "Brix")
    assert "same 'Parent'" in pool(tape("Issuer,Parent", ["Alba,P", "Alba,P", "Brix,P"]))[1]
    assert pool(tape("Issuer,Parent", ["Alba,P", "Alba,P", "Brix,Q"]))[1] == ""
    assert "'L1' has no obligor" in pool(tape("Issuer", ["Alba", "", "Brix"]))[1]


def test_labels_match_in_one_way(pool, tmp_path):
    content = tape("Issuer,sector", ['"Alba, Inc.",Oil & Gas', "ALBA INC,Oil&Gas", "Brix,oil gas."])
    rules = {"oil": {"where": {"sector": "OIL-GAS"}, "max": 0.5}, "each": {"each": "sector", "max": 1}}
    found, _ = pool(content, caps={"alba-inc": 0.2, "l 2": 0.3}, sector_caps={"Oil/Gas": 0.9}, rules=rules)
    assert (len(set(found.obligors)), len(set(found.sectors)), len(found.sector_caps)) == (2, 1, 1)
    assert found.caps.tolist() == [0.2, 0.2, 0.3]
    assert [rule.value(found.caps) for rule in found.rules] == pytest.approx([0.7, 0.7])

    tables = {
        "a": {"id": ["Alba, Inc.", "Brix"], "x": [1, 2]},
        "b": {"id": ["BRIX", "ALBA INC"], "x": [2, 1]},
    }
    data = {"a": {"file": tables["a"]}, "b": {"file": tables["b"], "join": "a"}}
    assert (
        bcdf.run({"kind": "general", "evaluate": "std(a - b)", "data": data}, progress=False).objective == 0
    )


def test_labels_that_must_stay_apart(pool):
    labels = ["1.5", "15", "1-5", "-15", "<5Y", ">5Y", "5Y", "B+", "B-", "B", "B- (neg)", "B (neg)", "*", "?"]
    assert len(set(map(label_key, labels))) == len(labels)
    assert list(map(matcher(["BRK.A", "BRKA"]), ["brk.a", "BRKA", "BRK-A"])) == ["BRK.A", "BRKA", None]
    assert pool("name,spread_bp\nBRK.A,60\nBRKA,70\n", caps={"brka": 0.2})[0].caps.tolist() == [1, 0.2]


def test_a_store_is_refused_as_its_table_is(bcdf_command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "deal.toml").write_text(DEAL)
    (tmp_path / "pool.csv").write_text("name,spread_bp,recovery\na,100,0.4\nb,200,0.4\n")
    (tmp_path / "times.csv").write_text("a,b,c,year\n" + "9,0.5,1,1\n9,#N/A,#N/A,2\n" * 50)
    (tmp_path / "others.csv").write_text("a,b,c\n" + "9,0.5,1\n9,9,#N/A\n" * 50)

    def run(store, table=None, *flags):
        assert table is None or bcdf_command("import", table, "--out", store, *flags).code == 0
        return bcdf_command(
            "run", "deal.toml", "--out", "out", "--no-prefect", "--set", f"scenarios.file={store}"
        )

    refused = run("plain.zarr", "times.csv")
    assert (refused.code, "'#N/A' on line 3, column 'b'" in refused.err) == (2, True)
    assert (
        run("marked.zarr", "times.csv", *flags_in(re.search(r"with (--missing \S+)\.", refused.err)[1])).code
        == 0
    )
    assert run("others.zarr", "others.csv").code == 0
    assert "cannot be added" in run("sums.zarr", "times.csv", "--sum-by", "year", "--period-count", 2).err

    store = Store.open("plain.zarr")
    attributes = {key: value for key, value in store.attributes.items() if key != "failed_lookups"}
    write_stream("earlier.zarr", store.names, [store.read(0)], attributes=attributes)
    assert run("earlier.zarr").code == 0
    assert any(
        "#N/A" in text for text in json.loads((tmp_path / "out" / "result.json").read_text())["warnings"]
    )
