"""Pool files that are not a plain table of names. Each kind has a file in tests/cases/pools, and variants."""

import re
import tomllib

import pytest

from bcdf.errors import InputError
from tests.credit.helpers import Notices, pool_in
from tests.shared import CASES


@pytest.fixture
def saved(tmp_path):
    def save(text):
        if "\n" not in text:
            return CASES / "pools" / text
        (tmp_path / "pool.csv").write_text(text, encoding="utf-8")
        return tmp_path / "pool.csv"

    return save


def spreads(pool):
    return dict(zip(pool.names, pool.spread_bp.tolist(), strict=True))


def advised_keys(file, key, **keys):
    """The setting that the refusal gives for `key`, read as a config would."""
    with pytest.raises(InputError, match=re.escape(f"pool.{key} = ")) as refusal:
        pool_in(file, **keys)
    setting = re.search(re.escape(key) + r' = (\{.*?\}|".*?"|\d+)', str(refusal.value))
    return tomllib.loads(setting[0])


@pytest.mark.parametrize(
    "text",
    [
        "tiers.csv",
        "Ticker,Ccy,5Y\nALBA,EUR,78\nALBA,USD,80\nBRIX,USD,55\n",
        "Name;Doc Clause;Tier;5Y\nALBA;XR14;SNR;80\nALBA;MM14;SNR;84\nBRIX;XR14;SNR;55\nBRIX;XR14;SUB;115\n",
    ],
)
def test_several_rows_for_one_name_are_settled_by_the_filter_that_the_message_gives(saved, text):
    keys = advised_keys(saved(text), "format.where")
    assert spreads(pool_in(saved(text), **keys)) == {"ALBA": 80, "BRIX": 55}


@pytest.mark.parametrize(
    "text",
    [
        "names_across.csv",
        "Name;Alba;Brix;Corvo\nSpread (bp);60,5;90,5;70,5\nRecovery;40%;40%;40%\nSector;Oil;Oil;Gas\n",
        "Tenor (months),Alba,Brix,Corvo\n12,20,30,25\n60,60.5,90.5,70.5\n",
        "Corvo,Brix,Alba,Tenor,\n25,30,20,1,\n70.5,90.5,60.5,5,\n",
        "Tenor,Alba,Brix,Corvo,Source\n1,20,30,25,broker\n5,60.5,90.5,70.5,screen\n",
        ",Alba,Brix,Corvo\n6M,20,30,25\n5Y,60.5,90.5,70.5\n",
    ],
)
def test_names_across_the_header_are_transposed(saved, text):
    assert spreads(pool_in(saved(text), notices := Notices())) == {"Alba": 60.5, "Brix": 90.5, "Corvo": 70.5}
    assert "names run across the header" in notices.text


def test_a_transposed_table_gives_its_curves_and_names_the_cells_where_they_are(saved):
    assert pool_in(saved("names_across.csv"), curves="term_structure").points[1] == (
        (1, 30.5),
        (3, 60.5),
        (5, 90.5),
    )
    with pytest.raises(InputError, match="line 3, column 'Brix': 'wide' is not a number"):
        pool_in(saved("Tenor,Alba,Brix\n1,20,30\n5,60,wide\n"))


def test_a_history_of_spreads_is_settled_by_the_row_that_the_message_gives(saved):
    file = saved("Date,Alba,Brix\n2024-01-02,61,91\n2024-01-03,60.5,90.5\n")
    assert spreads(pool_in(file, **advised_keys(file, "columns.spread_bp"))) == {"Alba": 60.5, "Brix": 90.5}


@pytest.mark.parametrize(
    "text",
    [
        "two_blocks.xlsx",
        "Index,Bid,Ask\n5Y,41.5,42.5\n\nTicker,Recovery,Spread\nAlba,0.4,60.5\nBrix,0.4,90.5\nCorvo,0.4,70.5\n",
        "Curve;Rate\n1Y;3,1\n5Y;3,4\nName;5Y\nAlba;60,5\nBrix;90,5\nCorvo;70,5\n",
    ],
)
def test_a_pool_below_another_block_is_found(saved, text):
    assert spreads(pool_in(saved(text), notices := Notices())) == {"Alba": 60.5, "Brix": 90.5, "Corvo": 70.5}
    assert "4 for the header" in notices.text


def test_a_wrong_header_row_is_answered_with_the_right_one(saved):
    keys = advised_keys(saved("two_blocks.xlsx"), "format.header_row", format={"header_row": 1})
    assert keys == {"format": {"header_row": 4}}


@pytest.mark.parametrize(
    "text",
    [
        "side_table.csv",
        "Name,1Y,5Y,,10Y\nAlba,20.5,60.5,,3.1\nBrix,30.5,90.5,,3.2\n",
        "Name,1Y,5Y,3M\nAlba,20.5,60.5,Libor\nBrix,30.5,90.5,Sofr\n",
    ],
)
def test_a_side_table_is_settled_by_the_tenors_that_the_message_gives(saved, text):
    keys = advised_keys(saved(text), "columns.spreads", curves="term_structure")
    assert pool_in(saved(text), curves="term_structure", **keys).points[1] == ((1, 30.5), (5, 90.5))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("facilities.csv", [1 / 6] * 6),
        ('name,par,5Y\nA,"$1,500,000.00",50\nB,"$500,000.00",60\n', [0.75, 0.25]),
        ("name,par,5Y\nA,0.5,50\nB,1.5,60\n", [0.25, 0.75]),
    ],
)
def test_amounts_as_weights_are_answered_with_their_unit(saved, text, expected):
    keys = {"fixed": "column", "columns": {"weight": "par"}}
    with pytest.raises(InputError, match=re.escape('pool.units.weight = "amount"')):
        pool_in(saved(text), **keys)
    assert pool_in(saved(text), units={"weight": "amount"}, **keys).fixed_weights == pytest.approx(expected)
