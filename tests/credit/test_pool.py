import re
from importlib.resources import files

import numpy as np
import openpyxl
import pytest

from bcdf.errors import InputError
from tests.credit.helpers import INPUTS, Notices, pool_in, pool_of
from tests.shared import shared_file

SECTORS = "name,spread_bp,sector,cap\nA,50,Energy,0.2\nB,60,energy,\nC,70,Banks,0.9\n"


@pytest.mark.parametrize("case", ["clean", "german", "vendor"])
def test_the_same_pool_however_it_was_saved(case):
    pool = pool_in(INPUTS / f"pool-{case}.csv", columns={"sector": False})
    assert pool.names == ("Acme", "Müller AG", "NA")
    assert pool.spread_bp.tolist() == [120.5, 85, 1210]
    assert pool.recovery.tolist() == [0.4, 0.25, 0.4]
    assert pool.digest == pool_in(INPUTS / "pool-clean.csv").digest


def test_a_vendor_file_needs_no_map_and_says_what_it_took():
    pool = pool_in(INPUTS / "pool-vendor.csv", notices := Notices())
    assert pool.sectors == ("Industrials", "Consumer", "Financials")
    assert "'Ticker' for name; 'Spread5y' for spread_bp" in notices.text


def test_a_column_that_lost_to_the_documented_header_is_mentioned(tmp_path):
    pool_of(tmp_path, "Ticker,Name,spread_bp,5Y\nA,Acme,50,60\n", notices := Notices())
    assert "'Name' for name, and not 'Ticker'; 'spread_bp' for spread_bp, and not '5Y'" in notices.text


def test_a_workbook_with_percent_formats(tmp_path):
    book = openpyxl.Workbook()
    for row in [("Company", "5Y", "Recovery rate"), ("Acme", 0.01205, 0.4), ("NA", 0.121, 0.25)]:
        book.active.append(row)
    for cell in ("B2", "B3", "C2", "C3"):
        book.active[cell].number_format = "0.00%"
    book.save(tmp_path / "pool.xlsx")
    pool = pool_in(tmp_path / "pool.xlsx")
    assert (pool.spread_bp.tolist(), pool.recovery.tolist()) == ([120.5, 1210], [0.4, 0.25])


def test_a_missing_quote_is_refused_or_dropped():
    with pytest.raises(InputError, match=r"line 3, column 'spread_bp'.*Müller AG.*pool\.drop_unquoted"):
        pool_in(INPUTS / "pool-missing-quote.csv")
    notices = Notices()
    pool = pool_in(INPUTS / "pool-missing-quote.csv", notices, drop_unquoted=True, caps={"Müller AG": 0.1})
    assert (pool.names, pool.dropped) == (("Acme", "NA"), ("Müller AG",))
    assert pool.spread_bp.tolist() == [120.5, 1210]
    assert "Müller AG" in notices.text


def test_total_may_be_a_company(tmp_path):
    assert pool_of(tmp_path, "name,5Y\nEni,50\nShell,61\nTotal,40\n").names[-1] == "Total"
    assert pool_of(tmp_path, "name,5Y\nEni,50\nShell,61\nTotal,111\n").names == ("Eni", "Shell")


def test_a_duplicate_names_both_rows():
    with pytest.raises(InputError, match=r"line 4.*'Acme' is also on line 2"):
        pool_in(INPUTS / "pool-duplicate.csv")


@pytest.mark.parametrize(
    ("header", "cells", "keys"),
    [
        ("Ticker,Spread (bps),RR", "120.5,0.4", {}),
        ("ISSUER,CDS 5Y,Recovery Rate (%)", "120.5,40", {}),
        ("Company,Spread %,Recovery", "1.205,40%", {}),
        ("name,Par Spread,recovery", "120.5bp,.4", {}),
        ("name,spread (fraction),recovery", "0.01205,0.4", {}),
        ("name,spread,recovery\n,%,fraction", "1.205,0.4", {}),
        ("name,3Y,recovery", "120.5,0.4", {}),
        ("name,60M,recovery", "120.5,0.4", {}),
        ("name,spread,recovery", "0.01205,40", {"units": {"spreads": "fraction", "recovery": "percent"}}),
        ("name,spread,recovery", "1.205,0.9", {"units": {"spreads": "percent"}, "recovery": 0.4}),
        ("Who,Pay,Back", "120.5,0.4", {"columns": {"name": "who", "spread_bp": "Pay", "recovery": "Back"}}),
        ("name,spread_bp,5Y", "120.5,7", {}),
    ],
)
def test_headers_and_units(tmp_path, header, cells, keys):
    pool = pool_of(tmp_path, f"{header}\nA,{cells}\n", **keys)
    assert (pool.names, pool.spread_bp.tolist(), pool.recovery.tolist()) == (("A",), [120.5], [0.4])


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        ("Ticker,Company,5Y\nA,Acme,50", {}, "'Ticker' and 'Company' could each be name"),
        ("name,Spread,5Y\nA,50,60", {}, "pool.columns.spread_bp"),
        ("name,3Y,7Y\nA,50,60", {}, "pool.columns.spread_bp"),
        ("name,price\nA,50", {}, "pool.columns.spread_bp"),
        ("name,spread_bp\nA,50", {"columns": {"spread_bp": "sprad_bp"}}, "Did you mean 'spread_bp'"),
        ("name,5Y\nA,50", {"columns": {"name": "5Y", "spread_bp": "5Y"}}, "cannot be both"),
        ("name,spread_bp\nA,0.012\nB,0.008", {}, "pool.units.spreads"),
        ("name,spread\nA,1.2\nB,0.85\nC,12.1", {}, "pool.units.spreads"),
        ("name,Spread (%)\nA,120\nB,85", {}, "pool.units.spreads"),
        ("name,spread\nA,1.2%\nB,85", {}, "line 3, column 'spread': 85 has no unit"),
        ("name,spread\nA,1.2%", {"units": {"spreads": "bp"}}, "contradicts"),
        ("name,spread_bp\nA,50\nB,-5", {}, "line 3, column 'spread_bp'"),
        ("name,spread_bp\nA,50\nB,wide", {}, "line 3, column 'spread_bp'"),
        ("name,spread_bp,recovery\nA,50,40", {}, 'pool.units.recovery = "percent"'),
        ("name,spread_bp,Recovery (%)\nA,50,0.4", {}, "pool.units.recovery"),
        ("name,spread_bp,recovery\nA,50,0.4\nB,60,", {}, "line 3, column 'recovery'"),
        ("name,spread_bp,LGD\nA,50,0.75", {}, "pool.columns.recovery"),
        ("name,spread_bp,recovry\nA,50,0.25", {}, "pool.columns.recovery"),
        ("name,spread_bp\nA,50\n,60", {}, "line 3, column 'name'"),
        ("name,spread_bp\nAcme,50\nACME,60", {}, "also on line 2"),
        ("name,spread_bp\nA,NA", {"drop_unquoted": True}, "no name is quoted"),
        ("name,spread_bp,loading\nA,50,1.2", {}, "between -1 and 1"),
        (SECTORS, {"caps": {"D": 0.1}}, "pool.caps: the pool has no name 'D'"),
        (SECTORS, {"sector_caps": {"Bank": 0.1}}, "Did you mean 'Banks'"),
        (SECTORS, {"sector_caps": {"Banks": 0.1, "banks": 0.2}}, "given twice"),
        (SECTORS + "D,80,,\n", {"max_sector_weight": 0.5}, "line 5, column 'sector'"),
        (SECTORS + "D,80,#N/A,\n", {"max_sector_weight": 0.5}, "line 5, column 'sector'"),
        ("name,spread_bp\nA,50", {"units": {"max_weight": "percent"}}, "pool.columns.max_weight"),
        ("name,spread_bp\nA,50", {"max_sector_weight": 0.5}, "pool.columns.sector"),
        ("name,spread_bp,weight\nA,50,0.5\nB,60,0.3", {"fixed": "column"}, "sum to 0.8"),
        ("name,spread_bp,weight\nA,50,1\nB,60,", {"fixed": "column"}, "line 3, column 'weight'"),
        ("name,spread_bp\n" + "".join(f"N{i},50\n" for i in range(2001)), {}, "2,001 names"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "",
)
def test_what_is_doubtful_is_refused(tmp_path, text, keys, message):
    with pytest.raises(InputError, match=re.escape(message)):
        pool_of(tmp_path, text + "\n", **keys)


def test_the_least_cap_holds(tmp_path):
    keys = {"max_weight": 0.6, "caps": {"a": 0.3, "B": 0.5}, "max_sector_weight": 0.8}
    pool = pool_of(tmp_path, SECTORS, notices := Notices(), sector_caps={"ENERGY": 0.55}, **keys)
    assert pool.caps.tolist() == [0.2, 0.5, 0.6]
    assert pool.sectors == ("Energy", "Energy", "Banks")
    assert pool.sector_caps == {"Banks": 0.8, "Energy": 0.55}
    assert "'A' stays capped at 0.2" in notices.text


@pytest.mark.parametrize(
    ("weights", "keys", "expected"),
    [
        ((1, 1, 1), {"fixed": "equal"}, [0.5, 0.5]),
        ((0.2, 0.2, 0.6), {"fixed": "column"}, [0.25, 0.75]),
        ((20, 20, 60), {"fixed": "column", "units": {"weight": "percent"}}, [0.25, 0.75]),
        ((5e6, 1, 15e6), {"fixed": "column", "units": {"weight": "amount"}}, [0.25, 0.75]),
    ],
)
def test_fixed_weights_sum_to_one_over_the_quoted_names(tmp_path, weights, keys, expected):
    text = "name,spread_bp,weight\nA,50,{}\nB,,{}\nC,70,{}\n".format(*weights)
    assert pool_of(tmp_path, text, drop_unquoted=True, **keys).fixed_weights == pytest.approx(expected)


def test_the_digest_follows_the_content(tmp_path):
    pools = [
        pool_of(tmp_path, SECTORS),
        pool_of(tmp_path, SECTORS.replace("50", "51")),
        pool_of(tmp_path, SECTORS.replace("Banks", "Mines")),
        pool_of(tmp_path, SECTORS, recovery=0.3),
        pool_of(tmp_path, SECTORS, caps={"B": 0.5}),
        pool_of(tmp_path, SECTORS, sector_caps={"Banks": 0.5}),
        pool_of(tmp_path, SECTORS, fixed="equal"),
    ]
    assert len({pool.digest for pool in pools}) == len(pools)


def test_the_example_pool_makes_both_income_floors_meaningful():
    pool = pool_in(files("bcdf") / "examples" / "cdo" / "pool.csv")
    assert len(pool.names) == 53
    assert 80 < np.mean(pool.spread_bp) < 120


def test_the_index_file_needs_no_map():
    pool = pool_in(shared_file("data/CDX_NA_IG_S7_SPREADS.csv"), curves="term_structure")
    assert (len(pool.names), pool.spread_bp[0]) == (125, 24.44)
    assert [years for years, _ in pool.points[0]] == [3, 5, 7, 10]


def test_amounts_whose_sum_overflows_are_refused(tmp_path):
    text = "name,spread_bp,weight\nA,50,1e308\nB,70,1e308\n"
    with pytest.raises(InputError, match="the sum of the weights overflows"):
        pool_of(tmp_path, text, fixed="column", units={"weight": "amount"})
