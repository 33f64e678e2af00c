import numpy as np
import pandas as pd
import pytest

from bcdf.errors import InputError
from bcdf.scenarios.tables import delimited, open_numbers
from tests.scenarios.tables.reading import numbers
from tests.shared import CASES, shared_file

_ = None
AB = ["a", "b"]


@pytest.mark.usefixtures("each_path")
@pytest.mark.parametrize(
    ("text", "names", "rows"),
    [
        ("a,b\n,\n1,\n,\n", AB, [[_, _], [1, _], [_, _]]),
        ("a\tb\n\t\n\t\n", AB, [[_, _], [_, _]]),
        ("a,b\n\n,\n1,NA\n\n\n", AB, [[_, _], [1, _]]),
        ("Report,\n,\na,b\n,\n1,inf", AB, [[_, _], [1, np.inf]]),
        ("a\n\n1.5\n\n2\n", ["a"], [[_], [1.5], [_], [2]]),
        ('a\n""\n1\n""\n', ["a"], [[_], [1], [_]]),
        ("Loss in EUR\n1,5\n2 000,25\n", ["Loss in EUR"], [[1.5], [2000.25]]),
        ("Title here\n\nloss\n1.5\n2\n", ["loss"], [[1.5], [2]]),
        ("NA\nNA\n2\n", ["NA"], [[_], [2]]),
        ("a;b\n1.234;2\n3;4\n5;0,5\n", AB, [[1234, 2], [3, 4], [5, 0.5]]),
        ("a\tb\n1.234\t2\n5\t0.125\n", AB, [[1.234, 2], [5, 0.125]]),
        ('a,b\n1.205%,"1,200.5"\n5 bp,(3)\n', AB, [[0.01205, 1200.5], [0.0005, -3]]),
        ("a b\n1,5 2,5\n3,5 4\n", AB, [[1.5, 2.5], [3.5, 4]]),
        ("# a b\n 1.0e0   2\n# note\n3 4.5\n", AB, [[1, 2], [3, 4.5]]),
        ("# made by me\n1.5 2\n3 4\n", ["x1", "x2"], [[1.5, 2], [3, 4]]),
        (",\n1.5,\n,2\n", ["x1", "x2"], [[_, _], [1.5, _], [_, 2]]),
        (",0,1\n0,0.5,2\n1,1,2\n", ["0", "1"], [[0.5, 2], [1, 2]]),
        ("Scenario,a,b,\n1,5,6,\n2,7,8,\n", AB, [[5, 6], [7, 8]]),
        ("ID,a\n5,6\n2,7\n", ["ID", "a"], [[5, 6], [2, 7]]),
        ("date,a\n20260102,1\n20260103,2\n", ["a"], [[1], [2]]),
        ('fund,a\nFund 2030 A,1\n"Fund\n2040, B",2\n', ["a"], [[1], [2]]),
        ("a,scenario_probability\n,0.5\n2,0.5\n,\n", ["a"], [[_], [2]]),
    ],
)
def test_layouts(save, text, names, rows):
    assert numbers(save(text)) == (names, rows)


@pytest.mark.usefixtures("each_path")
@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,b\n1,2\n3,\n4,5\n", "line 3, column 'b': the cell is empty"),
        ("a,b\n1,2\n,\n,\n4,5\n", "line 3, column 'a': the cell is empty"),
        ("day,a\nMon,1\nTue,\n", "line 3, column 'a': the cell is empty"),
        ("a,b\n1,2\nNA,NA\n", "line 3, column 'a': the cell is empty or marked"),
        ("a,b\n1,2\n3,-inf\n", "line 3, column 'b': the cell is infinite"),
        ("a,b\nx,1\n2,3\n", "line 2, column 'a': 'x' is not a number"),
        ("a,b\n1,2\n3,#N/A\n", "line 3, column 'b': the cell is empty or marked as missing"),
        ("a,b\n1,2\n3,#DIV/0!\n", "line 3, column 'b': '#DIV/0!' is not a number"),
        ("a\n1\n####\n", "line 3, column 'a': '####' is not a number"),
        ("a,b\n1,2\n3", "line 3 has 1 cell, but the header has 2"),
        ("a,b\n1,5,2,5\n3,5,4,5\n", "line 2 has 4 cells"),
        ("a,,b\n1,2,3\n", "line 2: column 2 has no name"),
        ("day,a\nMon,1\nTue,2\nTotal,3\n", "line 4: 'Total' looks like a summary"),
        ("a;b\n1;2\n1,234;5\n", "line 3, column 'a': '1,234' is 1234 .* 1.234 .*--decimal"),
        ("a;b\n1;2,5\n1.5;3\n", "line 3, column 'a': '1.5' is not a number with the decimal mark ','"),
        ("7203,6758\n1.5,2\n", "line 1 may be names or data.*--header-row to 1"),
        ("Date,0.5,1.5\n2026-01-02,1,2\n", "line 1 may be names or data"),
        ("Title\n1.5,2\n3,4\n", "line 1 does not name them all"),
        ("Title\nloss\n1.5\n", "set --header-row to 2"),
        ("a,b\nx,y\n", "no named column of numbers"),
    ],
)
def test_refusals(save, text, message):
    with pytest.raises(InputError, match=message):
        numbers(save(text), empty="refuse")


@pytest.mark.usefixtures("each_path")
def test_empty_rows_at_the_end(save):
    kept, dropped = [], []
    assert numbers(save("a\n1\n\n\n"), notices=kept)[1] == [[1], [_], [_]]
    assert numbers(save("a,b\n1,2\n,\n,\n"), empty="refuse", notices=dropped)[1] == [[1, 2]]
    assert [(notice.warning, "2 empty rows" in notice.text) for notice in kept] == [(True, True)]
    assert "left out the 2 empty rows" in dropped[0].text


def test_options_resolve_ambiguities(save):
    file = save("7203,6758\n1,2\n")
    assert numbers(file, header_row=1) == numbers(file, ["7203", "6758"]) == (["7203", "6758"], [[1, 2]])
    assert numbers(file, header_row=0) == (["x1", "x2"], [[7203, 6758], [1, 2]])
    assert numbers(file, header_row=0, decimal=",") == (["x1"], [[7203.6758], [1.2]])
    assert numbers(save("Title\nb~a\n1~2\n"), ["A"], separator="~", header_row=2) == (["a"], [[2]])
    with pytest.raises(InputError, match="--header-row is 9"):
        numbers(file, header_row=9)


def test_labels_are_skipped_with_a_notice_and_typos_are_not(save):
    notices = []
    assert numbers(save("day,a\nMon,1\nTue,2\n"), notices=notices) == (["a"], [[1], [2]])
    assert "left out 'day'" in notices[0].text
    with pytest.raises(InputError, match="line 3, column 'b': 'oops'"):
        numbers(save("a,b\n1,\n2,oops\n3,\n"))
    with pytest.raises(InputError, match="line 302: column 1, 'a', begins with text"):
        numbers(save("a,b\n" + "none yet,1\n" * 300 + "2.5,1\n"))


def test_an_error_far_down_names_its_line(save, monkeypatch):
    monkeypatch.setattr(delimited, "BLOCK_CHARACTERS", 5000)
    file = save("Title\n\na,b\n" + "1.5,2\n" * 9000 + "\n1.5,2\n3,4x\n")
    with pytest.raises(InputError, match="line 9006, column 'b': '4x'"):
        numbers(file)
    chunks = list(open_numbers(file, ["a"]))
    assert [chunk.first_row for chunk in chunks[1:]] == np.cumsum([len(c.values) for c in chunks])[
        :-1
    ].tolist()


@pytest.mark.parametrize("seed", range(12))
def test_every_bit_of_a_saved_frame_comes_back(tmp_path, seed):
    random = np.random.default_rng(seed)
    shape = (random.integers(2, 300), random.integers(1, 6))
    values = random.normal(size=shape) * 10.0 ** random.integers(-8, 9, shape)
    values[random.random(shape) < random.choice([0, 0.3, 0.9])] = np.nan
    frame = pd.DataFrame(values, columns=[f"name {column}" for column in range(shape[1])])
    separator, decimal = [",.", ";,", "\t.", "\t,", "|.", ",,"][seed % 6]
    frame.to_csv(tmp_path / "t", sep=separator, decimal=decimal, index=seed > 5)
    assert numbers(tmp_path / "t") == (list(frame), np.where(np.isnan(values), None, values).tolist())


def test_default_times():
    names, rows = numbers(CASES / "inputs/times-reordered.csv", ["Acme", "Müller AG", "NA"])
    assert (names, rows) == (["Acme", "Müller AG", "NA"], [[_, _, _], [_, 4.2, 0.3], [_, _, _], [7.5, _, 1]])
    assert numbers(CASES / "inputs/times-zero-survives.csv")[1] == [
        [0, 0, 0],
        [0, 5, 1],
        [0, 0, 0],
        [0, 0, 1],
    ]
    assert len(numbers(CASES / "small/default_times.csv")[1]) == 1500


@pytest.mark.parametrize(
    "name",
    ["sp500_dataset.csv.gz", "evd_lossalae.csv", "evd_sealevel.csv", "ec-benchmark_dataset_A_1year.txt"],
)
def test_public_data_reads_as_pandas_reads_it(name):
    file = shared_file(f"data/{name}")
    separator = ";" if name.endswith("txt") else ","
    frame = pd.read_csv(file, sep=separator, skipinitialspace=True)
    frame = frame.select_dtypes("number")
    stream = open_numbers(file, empty="nan")
    assert stream.names == tuple(frame)
    np.testing.assert_array_equal(np.concatenate([chunk.values for chunk in stream]), frame)


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("a,b\n1,\n,2\n,\n", "the empty row at the end, to line 4"),
        ("a\n1\n\n2\n", "the scenarios end at line 4"),
        ("a,Weight\n1,70\n2,85\n", "If 'Weight' holds their weights"),
        ("a,b\n,\n1,2\n,\n", None),
        ("a,b\n-,-\n1,\n,2\n", "line 2 has '-' and no number"),
        ("a,b\n-,-\n1,-\n-,2\n", None),
    ],
)
def test_doubts_about_the_weights_are_warnings(save, text, warning):
    notices = []
    numbers(save(text), notices=notices)
    assert [warning in notice.text and notice.warning for notice in notices] == [True] * bool(warning)
