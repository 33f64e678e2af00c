"""Where a table starts and ends, and which of its rows count."""

import re

import numpy as np
import openpyxl
import pandas as pd
import pytest

from bcdf.errors import InputError
from bcdf.scenarios.tables import TableOptions, open_numbers, read_table
from tests.scenarios.tables.reading import numbers, warnings_of

_ = None
FIRST = "day,a,b\nMon,1.5,2\nTue,3,4\n"
READ = (["a", "b"], [[1.5, 2], [3, 4]])
pytestmark = pytest.mark.usefixtures("each_path")


def workbook(path, rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save(path)
    return path


@pytest.mark.parametrize(
    ("rest", "words"),
    [
        ("\nAnnual figures\nday,a,b\nAll,9,9\n", "--last-row 3 to confirm that, or --header-row 6"),
        ("\n\nday,a,b\nWed,9,9\n", "--header-row 6"),
        (",,\nyear,firms,size\n2001,9,9\n", "--header-row 5"),
        ("\nyear,c\n2001,9\n", "the table ends on line 3"),
        ("\nCopyright 2002, Nobody\n", "left out the notes from line 5 on"),
        ("\nAll figures are invented\nand rounded\n", "left out the notes from line 5 on"),
    ],
)
def test_a_table_ends_with_a_warning_before_another_section(save, rest, words):
    file, notices = save(FIRST + rest), []
    assert numbers(file) == numbers(file, empty="refuse") == numbers(file, last_row=3) == READ
    assert words in warnings_of(file, empty="refuse")[0]
    assert warnings_of(file, last_row=3) == []
    assert read_table(file, emit=notices.append).lines == (2, 3)
    assert [words in notice.text for notice in notices] == [True]


def test_a_short_table_above_a_longer_one_is_left_out_with_a_warning(save):
    file = save(FIRST + "\nfund,c,d,e\n" + "x,9,8,7.5\n" * 5)
    assert "left out the table that starts on line 1" in warnings_of(file)[0]
    assert numbers(file, last_row=3) == READ


def test_each_section_can_be_chosen(save):
    file = save(FIRST + '\nAnnual\nyear,c\nY1,9.5\nY2,8\n\nday,a,b\nWed,7,7\nAn open " quote\n')
    assert numbers(file, header_row=6, last_row=8) == (["c"], [[9.5], [8]])
    assert numbers(file, last_row=2)[1] == [[1.5, 2]]
    assert numbers(file, ["c"], last_row=9) == (["c"], [[9.5], [8]])
    assert "left out the table that starts on line 1" in warnings_of(file, ["c"], last_row=9)[0]


@pytest.mark.parametrize(
    ("rest", "message"),
    [
        ("day,a,b\nWed,9,9\n", "line 4, column 'a'.*--last-row 3"),
        ("Annual\nday,a,b\n", "line 4 has 1 cell.*--last-row 3"),
        ("\nWed,oops,oops\nThu,5,6\n", "line 5, column 'a': 'oops' is not a number"),
        ("\nA remark in the middle\nThu,5,6\n", "line 5 has 1 cell"),
        ("Total,4.5,6\n", "line 4: 'Total' looks like a summary.*--last-row 3"),
    ],
)
def test_what_is_not_plainly_another_section_is_refused(save, rest, message):
    with pytest.raises(InputError, match=message):
        numbers(save(FIRST + rest))


def test_a_blank_line_between_rows_ends_nothing(save):
    text = "case,a,b\n\nthe first case,1.5,\n\nthe second case,,\n\nthe third case,,\n"
    assert numbers(save(text))[1] == [[1.5, _], [_, _], [_, _]]
    assert numbers(save(FIRST + "\nWed,5,6\n"))[1] == [*READ[1], [5, 6]]


def test_last_row_in_every_format(tmp_path):
    frame = pd.DataFrame({"a": [1.5, 3, 9], "b": [2.0, 4, 9]})
    frame.to_parquet(tmp_path / "t.parquet")
    np.save(tmp_path / "t.npy", frame.to_records(index=False))
    book = workbook(tmp_path / "t.xlsx", [["a", "b"], [1.5, 2], [3, 4], [], ["Other"], ["b", "c"], [9, 9]])
    assert numbers(tmp_path / "t.parquet", last_row=2) == numbers(tmp_path / "t.npy", last_row=2) == READ
    assert numbers(book, last_row=3) == numbers(book, empty="refuse") == READ
    assert read_table(tmp_path / "t.parquet", options=TableOptions(last_row=1)).rows == (("1.5", "2"),)


@pytest.mark.parametrize(
    "prose",
    [
        "Invented.\nIt holds two factors, built from six baskets, sorted monthly, and never revised.\n\n",
        "It holds two factors, built from baskets, sorted each month.\n",
        "Made on March 3, 2024, from the invented files, by nobody, for a test\nSee below\n",
        "One sentence that has commas, one, two, three.\nAnd another one that has, as it happens, two.\n\n",
    ],
)
def test_prose_with_commas_is_no_header(save, prose):
    assert numbers(save(prose + FIRST)) == READ
    assert read_table(save(prose + FIRST)).header == ("day", "a", "b")


def test_long_names_are_no_prose(save):
    header = "Name of the issuer,Rating at the start,Spread at five years in bp."
    assert read_table(save(f"{header}\nAcme,AA,\nBolt,B,85\nCarr,A,70\n")).lines == (2, 3, 4)


def test_the_table_with_the_expected_names_is_found_below_another(tmp_path):
    rows = [["Index", "Bid", "Ask"], ["1Y", 11, 12], ["5Y", 41, 42], ["Company", "Recovery"], ["Alba", 0.4]]
    notices = []
    table = read_table(workbook(tmp_path / "t.xlsx", rows), expect=["company"], emit=notices.append)
    assert (table.lines, [notice.warning for notice in notices]) == ((5,), [True])


TIERS = "name,Tier,Ccy,tenor,spread\n,,,,%\nA,SNRFOR,USD,5,0.8\nB,snrfor,EUR,5.0,0.5\nB,SUBLT2,EUR,3,1.2\n"


@pytest.mark.parametrize(
    ("where", "lines"),
    [
        ({"tier": "SNRFOR"}, (3, 4)),
        ({"Tier": ["SNRFOR", "SUBLT2"], "Ccy": "EUR"}, (4, 5)),
        ({"tenor": 5}, (3, 4)),
    ],
)
def test_where_keeps_rows_and_the_row_of_units(save, where, lines):
    table = read_table(save(TIERS), options=TableOptions(where=where))
    assert (table.lines, table.header[-1]) == (lines, "spread (%)")


def test_where_allows_for_typing_and_says_what_it_kept(save):
    notices, text = [], "name,tier\nA,SNRFOR.\nB,\uff33\uff2e\uff32FOR\nC,SUB\nD,007\nE,7.0\n"
    options = TableOptions(where={"tier": ["snrfor", 7]})
    assert read_table(save(text), options=options, emit=notices.append).lines == (2, 3, 6)
    assert notices[-1].text.endswith("--where kept 3 of 5 rows.")


def test_where_explains_itself(save):
    file = save(TIERS)
    with pytest.raises(
        InputError, match=r"--where keeps no row.*'Ccy' is to be 'GBP', and holds .*'USD', 'EUR'"
    ):
        read_table(file, options=TableOptions(where={"Ccy": "GBP"}))
    with pytest.raises(InputError, match=r"--where: .* has no column 'Teir'. Did you mean 'Tier'"):
        read_table(file, options=TableOptions(where={"Teir": "SNRFOR"}))
    table = read_table(file, prefix="pool.format.", options=TableOptions(where={"Ccy": "EUR"}))
    assert table.filter_advice(table.texts(0)).endswith(
        'pool.format.where = { Ccy = "EUR", Tier = "snrfor" }.'
    )


def test_where_in_a_stream(save, tmp_path):
    frame = pd.DataFrame({"model": [1, 2, 1], "a": [1.5, 9, 3], "b": [2, None, 4]})
    frame.to_parquet(tmp_path / "t.parquet")
    for file in (save(frame.to_csv(index=False)), tmp_path / "t.parquet"):
        assert numbers(file, empty="refuse", where={"model": 1}) == READ


@pytest.mark.parametrize(("weights", "scaled"), [((0.125, 0.5, 0.375), True), ((0.25, 1, 0.75), False)])
def test_where_keeps_a_whole_set_of_weights_or_conditions_on_a_part(save, weights, scaled):
    file, notices = save("set,a,scenario_probability\nx,1,{}\ny,2,{}\nx,3,{}\n".format(*weights)), []
    chunks = open_numbers(file, options=TableOptions(where={"set": "x"}), emit=notices.append)
    assert np.concatenate([chunk.probabilities for chunk in chunks]).tolist() == [0.25, 0.75]
    assert any("keeps 0.5 of the probability" in notice.text for notice in notices) == scaled


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("a,b\n1,2\n3,4.5\n5,6\n9,12.5\n", "line 5 is the total of those above it.*--last-row 4"),
        ("day,a\nMon,120.25\nTue,300.5\nWed,-20.4\n,400\n", "line 5 is the total"),
        ("a,b\n1,\n3,4.5\n5,6\n,2\n9,12.5\n2.25,3.125\n", "line 6 is the total.*--last-row 5"),
        ("a,b\n1,2\n3,4.5\n6,6\n3.3333,4.1667\n", "line 5 is the mean"),
        ("a,b\n9,12.5\n1,2\n3,4.5\n5,6\n", "line 2 is the total of those below it"),
    ],
)
def test_a_total_with_no_label_warns(save, text, words):
    (warning,) = warnings_of(save(text))
    assert re.search(words, warning)


def test_ordinary_last_rows_are_no_totals(save):
    for text in ("a\n1\n2\n3\n", "a,b\n-1,0\n1,0\n0,0\n0,0\n", "a\n0\n0\n5\n0\n5\n", "a\n1\n2\n4\n5\n3\n"):
        assert warnings_of(save(text)) == []
    random = np.random.default_rng(0)
    for width in (1, 2, 5) * 5:
        text = (
            pd.DataFrame(100 + random.normal(size=(12, width))).round(2).add_prefix("x").to_csv(index=False)
        )
        assert warnings_of(save(text)) == []


@pytest.mark.parametrize(
    ("text", "count", "words"),
    [
        ("scenario,a,b\n1,,\n2,1.5,\n,,\n,,\n", 2, "left out the 2 empty rows at the end"),
        ("path,a,b\nP1,,\nP2,1.5,\n,\n", 2, "left out the empty row at the end"),
        ("a,b\n,\n1,\n,2\n3,\n" + ",\n" * 7, 11, "the 7 empty rows at the end.*--last-row"),
        ("note,a,b\nbad,1,\n,,\nworse,,2\n,,\n", 4, "line 3 is empty and has no label"),
    ],
)
def test_empty_rows_at_the_end_get_a_warning(save, text, count, words):
    (warning,) = warnings_of(save(text))
    assert re.search(words, warning)
    assert len(numbers(save(text))[1]) == count


def test_empty_rows_of_any_width_are_left_out_where_missing_values_are_refused(save):
    assert numbers(save(FIRST + ",,\n,\n,,,,\n"), empty="refuse") == READ


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"last_row": 2, "header_row": 2}, "last_row must be"),
        ({"where": {"a": []}}, "where.a is empty"),
        ({"where": "a=1"}, "where must map"),
        ({"missing": [float("nan")]}, "missing takes"),
        ({"probability": True}, "probability must name"),
        ({"period_count": 10}, "only with sum_by"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(InputError, match=message):
        TableOptions(**options)
