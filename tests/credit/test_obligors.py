"""Several rows of one obligor. The files in tests/cases/pools are invented."""

import re

import numpy as np
import pytest

from bcdf.credit.pool.default_probabilities import default_probabilities
from bcdf.errors import InputError
from bcdf.events import ignore
from bcdf.scenarios.importing import import_table
from tests.credit.helpers import Notices, everything, plan_of, pool_in, pool_of, sample
from tests.shared import CASES

FACILITIES = CASES / "pools" / "facilities.csv"
LOANS = "name,Borrower,spread_bp\nA1,Alba,300\nB1,Brix,200\nA2,alba,300\n"


@pytest.mark.parametrize("columns", [{}, {"name": "facility"}, {"name": "facility", "obligor": "obligor"}])
def test_an_obligor_column_is_read_whenever_it_is_there(columns):
    pool = pool_in(FACILITIES, notices := Notices(), columns=columns)
    assert pool.names == ("F1", "F2", "F3", "F4", "F5", "F6")
    assert pool.obligors == ("Alba",) * 3 + ("Brix",) * 3
    assert "6 names belong to 2 obligors" in notices.text


@pytest.mark.parametrize(
    ("text", "keys", "names"),
    [
        (LOANS, {}, ("A1", "B1", "A2")),
        ("CUSIP;Issuer Name;Spread\nX1;Alba;300\nX2;Brix;200\nX3;Alba;300", {}, ("X1", "X2", "X3")),
        ("Ticker,Obligor,5Y\nA1,Alba,300\nB1,Brix,200\nA2,Alba,300", {}, ("A1", "B1", "A2")),
        ("name,Who,5Y\nA1,Alba,300\nB1,Brix,200\nA2,Alba,300", {"obligor": "Who"}, ("A1", "B1", "A2")),
        ("Ticker,5Y\nAlba,300\nBrix,200\nAlba,300", {"obligor": "Ticker"}, ("Alba #1", "Brix", "Alba #2")),
    ],
)
def test_other_layouts_of_facilities(tmp_path, text, keys, names):
    pool = pool_of(tmp_path, text, columns=keys)
    assert (pool.names, pool.obligors, pool.lead_rows.tolist()) == (
        names,
        ("Alba", "Brix", "Alba"),
        [0, 1, 0],
    )


def test_a_pool_in_which_no_obligor_repeats_is_the_pool_without_the_column(tmp_path):
    plain = pool_of(tmp_path, "name,spread_bp\nA1,300\nB1,200\nA2,300\n")
    for text, keys in ((LOANS.replace("alba", "Corvo"), {}), (LOANS, {"obligor": False})):
        pool = pool_of(tmp_path, text, notices := Notices(), columns=keys)
        assert (pool.obligors, pool.digest) == (None, plain.digest)
        assert "obligor" not in notices.text.replace(str(tmp_path), "")
    assert pool_of(tmp_path, LOANS).digest != plain.digest


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Obligor,5Y\nAlba,300\nAlba,200", 'pool.columns.obligor = "Obligor"'),
        ("name,Borrower,Issuer,5Y\na,X,P,50\nb,X,Q,50\nc,Y,Q,50", "Name one in pool.columns.obligor"),
        ("name,obligor,5Y,loading\na,X,50,0.5\nb,X,50,0.6", "line 3: 'b' has another loading than 'a'"),
    ],
)
def test_what_leaves_the_obligors_in_doubt_is_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=re.escape(message)):
        pool_of(tmp_path, text)


@pytest.mark.parametrize(
    ("text", "message", "leads"),
    [
        ("name,Parent,5Y\na,X,50\nb,X,50", 'Set pool.columns.obligor to "Parent"', [0, 1]),
        ("name,obligor,5Y\na,Alba Inc,50\nb,Alba Inc.,50", "took 'Alba Inc.' for 'Alba Inc'", [0, 0]),
        ("name,obligor,5Y\na,,50\nb,N/A,50\nc,X,50\nd,X,50", "'a' has no obligor", [0, 1, 2, 2]),
        ("name,obligor,5Y,sector\nb,X,50,Oil\na,X,50,Gas", "puts them all in Gas", [1, 1]),
    ],
)
def test_a_doubt_that_has_a_safe_reading_is_announced(tmp_path, text, message, leads):
    assert pool_of(tmp_path, text, notices := Notices()).lead_rows.tolist() == leads
    assert message in notices.text


def test_an_obligor_shares_its_cap(tmp_path):
    pool = pool_of(tmp_path, LOANS, max_weight=0.6, caps={"alba": 0.5, "A2": 0.1, "Brix": 0.55})
    assert (pool.caps.tolist(), pool.obligor_caps) == ([0.5, 0.55, 0.1], {"Alba": 0.5})
    assert pool_of(tmp_path, LOANS, max_weight=0.6).obligor_caps == {"Alba": 0.6}


def test_the_names_of_an_obligor_take_its_highest_curve(tmp_path):
    pool = pool_of(tmp_path, LOANS.replace("alba,300", "Alba,600"))
    found = default_probabilities(pool, np.array([5.0]), notices := Notices())
    np.testing.assert_allclose(found[:, 0], 1 - np.exp(-5 * np.array([0.06, 0.02, 0.06]) / 0.6))
    assert "'A1' (Alba) rose the most: from 22.12% to 39.35%" in notices.text


@pytest.mark.parametrize("stress", [None, {"scenarios": 100, "default_rate": 0.5}])
def test_simulated_names_of_an_obligor_default_in_the_same_period(tmp_path, stress):
    periods = sample(
        pool_of(tmp_path, LOANS.replace("alba,300", "Alba,600")), 2000, correlation=0.3, stress=stress
    )
    assert (periods[:, 0] == periods[:, 2]).all()
    assert (periods[:, 0] != periods[:, 1]).any()


@pytest.mark.parametrize("as_store", [False, True])
@pytest.mark.parametrize(
    "times",
    ["Brix,Alba\n9,0.5\n2.5,9\n", "A1,A2,B1\n0.5,0.7,9\n9,9,2.5\n", "A2,Brix\n0.5,9\n9,2.5\n"],
    ids=["by obligor", "by name", "mixed"],
)
def test_imported_scenarios_have_a_column_for_each_obligor_or_name(tmp_path, engine, times, as_store):
    (file := tmp_path / "times.csv").write_text(times)
    if as_store:
        import_table(str(file), str(file := tmp_path / "times.zarr"), emit=ignore)
    defaults = plan_of(pool_of(tmp_path, LOANS), file=file).prepare(str(tmp_path / "stores"), engine)
    assert everything(defaults).tolist() == [[1, 0, 1], [0, 3, 0]]


@pytest.mark.parametrize("as_store", [False, True])
@pytest.mark.parametrize(
    ("times", "message"),
    [
        (
            "A1,A2,B1\n0.5,0.5,9\n1.5,9,2.5\n",
            r"scenario 2: 'A1' and 'A2' do not .*pool\.columns\.obligor = false",
        ),
        ("Brix,Corvo\n0.5,9\n1.5,9\n", "no column for the obligor 'Alba'"),
    ],
)
def test_imported_scenarios_that_split_an_obligor_are_refused(tmp_path, engine, times, message, as_store):
    (file := tmp_path / "times.csv").write_text(times)
    if as_store:
        import_table(str(file), str(file := tmp_path / "times.zarr"), emit=ignore)
    with pytest.raises(InputError, match=message):
        plan_of(pool_of(tmp_path, LOANS), file=file).prepare(str(tmp_path / "stores"), engine)
