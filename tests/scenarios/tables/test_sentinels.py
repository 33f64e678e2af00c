"""Markers of a gap: the user's own, those that a file declares, the usual numbers, and vendors' words."""

import numpy as np
import pandas as pd
import pytest

from bcdf.errors import InputError
from bcdf.scenarios.tables import TableOptions, open_numbers, read_table
from tests.scenarios.tables.reading import numbers, warnings_of

_ = None
pytestmark = pytest.mark.usefixtures("each_path")


def column(*cells):
    return "a,b\n" + "".join(f"{cell},1.5\n" for cell in cells)


@pytest.mark.parametrize(
    ("title", "cell", "marker"),
    [
        ("Missing data are indicated by -99.99 or -999.", "-999.00", "-999"),
        ("# NODATA_value -9999", "-9999", "-9999"),
        ("Heights in m. A value of 99.00 means missing", "99.0", "99"),
        ("Missing prices are shown as 0", "0", "0"),
        ("Missing data are indicated by -99.99", "-99.99%", "-99.99"),
    ],
)
def test_a_marker_that_the_file_declares_is_refused_until_it_is_named(save, title, cell, marker):
    file = save(f"{title}\n\n" + column(1.25, cell, 2))
    with pytest.raises(InputError, match=rf"line 5, column 'a': {marker} marks a gap.*--missing"):
        numbers(file)
    assert numbers(file, ["a"], missing=float(marker))[1] == [[1.25], [_], [2]]
    assert None not in numbers(file, missing=[])[1][1]
    assert (
        warnings_of(file, ["b"]) == warnings_of(file, missing=[]) == warnings_of(file, missing=marker) == []
    )


def test_a_declaration_counts_above_a_given_header_and_below_a_small_table(save):
    with pytest.raises(InputError, match="-1 marks a gap"):
        numbers(save("Missing: -1\n" + column(1.25, -1)), header_row=2)
    table = read_table(
        save("name,spread\nAcme,85\nBolt,-1\nNote: -1 is a missing quote,\n"), prefix="pool.format."
    )
    with pytest.raises(InputError, match=r"line 3.*pool\.format\.missing = \[-1\]"):
        table.numbers(1)


def test_a_declared_marker_that_is_not_listed_still_warns(save):
    (warning,) = warnings_of(save("Missing: -99.99 or -999\n\n" + column(1.5, -999, -99.99)), missing=-99.99)
    assert "on line 5, -999 marks a gap" in warning


@pytest.mark.parametrize(
    ("cells", "words"),
    [
        ((1.5, -99.99, -20, 30), "-99.99 on line 3"),
        ((-999, 250, -999, -99.99, -3), "--missing -999 -99.99"),
        ((0.8, 99.00, 1.1, 99.00, 2.4, 0.6), "99 on line 3"),
        ((1012.5, 9999, 998.1, 1003), "9999 on line 3"),
        ((-32768, -32768), "in 2 such cells"),
        ((0.5, 0.25, 1e20), "1e+20 on line 4"),
    ],
)
def test_a_usual_marker_far_from_its_column_warns(save, cells, words):
    file = save(column(*cells))
    (warning,) = warnings_of(file)
    assert words in warning
    notices = []
    read_table(file, emit=notices.append).numbers(0)
    assert [notice.text for notice in notices] == [warning]


@pytest.mark.parametrize(
    "text",
    [
        column(98.5, 99.99, 99.99, 97.2, 96, 95),
        column(-99, 120, -85, 40),
        column(20, 999, 2500, 999, 7),
        column(5, 20, 99, 12, 7),
        "3 missing rows were filled in on 2024-01-02\n\n" + column(3, -1, 2, 2024),
    ],
)
def test_ordinary_numbers_draw_no_warning(save, text):
    assert warnings_of(save(text)) == []


def test_markers_match_whatever_the_decimal_mark_or_case(save):
    file = save("id;a;b\n1;-99,99;1,5\n2;N.Q.;-99.99\n3;2,5;-99,990\n")
    assert numbers(file, missing=[-99.99, "n.q."])[1] == [[_, 1.5], [_, _], [2.5, _]]
    table = read_table(file, options=TableOptions(missing=[-99.99, "n.q."]))
    assert [number.missing for number in table.numbers(1)] == [True, True, False]
    assert table.texts(1)[1] == ""


def test_a_marker_leaves_the_weights_alone(save):
    file = save("a,scenario_probability\n0,0.5\n2,0\n3,0.5\n")
    chunks = list(open_numbers(file, empty="nan", options=TableOptions(missing=0)))
    assert np.concatenate([chunk.probabilities for chunk in chunks]).tolist() == [0.5, 0, 0.5]


def test_markers_in_single_precision(tmp_path):
    values = np.array([[1.5], [-99.99], [2.5]], np.float32)
    np.save(tmp_path / "t.npy", values)
    pd.DataFrame(values, columns=["a"]).to_parquet(tmp_path / "t.parquet")
    for file in (tmp_path / "t.npy", tmp_path / "t.parquet"):
        assert "--missing -99.99." in warnings_of(file)[0]
        assert numbers(file, missing=-99.99)[1] == [[1.5], [_], [2.5]]


@pytest.mark.parametrize(
    "marker", ["#N/A N/A", "#N/A Field Not Applicable", "#N/A", "$$ER: E100", ".", "..", ":"]
)
def test_a_vendors_marker_is_a_missing_value_but_never_survival(save, marker):
    file = save(column(1.5, marker, marker))
    assert numbers(file, ["a"])[1] == [[1.5], [_], [_]]
    assert [marker in warning for warning in warnings_of(file)] == [True]
    with pytest.raises(InputError, match=r"line 3, column 'a'.*survives, set --missing"):
        list(open_numbers(file, empty="nan", default_times=True))
    named = open_numbers(file, empty="nan", default_times=True, options=TableOptions(missing=marker))
    assert sum(np.isnan(chunk.values).sum() for chunk in named) == 2


def test_an_unknown_word_names_the_option(save):
    with pytest.raises(InputError, match=r"'ND' is not a number. If it marks a gap, set --missing ND"):
        numbers(save(column(1.5, "ND")))


def test_a_time_of_999_is_no_marker_among_default_times(save):
    file, notices = save(column(999, 1.5, 999, 3.25, 999)), []
    list(open_numbers(file, empty="nan", default_times=True, emit=notices.append))
    assert (notices, len(warnings_of(file))) == ([], 1)
