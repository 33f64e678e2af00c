import datetime
import gzip
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

from bcdf.errors import InputError
from bcdf.scenarios.tables import open_numbers, read_table, source
from tests.scenarios.tables.reading import POOL, numbers, pool

POOL_ROWS = [["name", "spread_bp", "recovery"], *zip(*POOL, strict=True)]


def workbook(path, edit=None, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    if edit:
        edit(book)
    book.save(path / "book.xlsx")
    return path / "book.xlsx"


def test_a_workbook_with_a_cover_a_title_and_percent_cells(tmp_path):
    def percent(book):
        book["Pool"]["C4"].number_format = "0.0%"
        book["Pool"]["C5"].number_format = '0.00"%"'  # shown with a sign, but not scaled

    file = workbook(tmp_path, percent, Cover=[["Read me"]], Pool=[["Our pool"], [], *POOL_ROWS])
    assert pool(file) == POOL
    table = read_table(file)
    assert [(number.value, number.unit) for number in table.numbers(2)] == [(40, "%"), (0.25, ""), (0.4, "")]
    assert table.place(0).endswith("row 4")


def test_two_sheets_of_numbers_need_a_choice(tmp_path):
    file = workbook(tmp_path, Old=[["a"], [1]], New=POOL_ROWS)
    with pytest.raises(InputError, match=r"'Old', 'New'. Set pool\.format\.sheet"):
        pool(file)
    with pytest.raises(InputError, match="no sheet 'Newer'"):
        pool(file, sheet="Newer")
    assert pool(file, sheet="new") == POOL


def test_a_workbook_of_scenarios(tmp_path):
    day = datetime.datetime(2026, 1, 2)
    rows = [["day", "a", "b"], [day, 1.234, "2,5"], [], [day, None, 1e-20]]
    assert numbers(workbook(tmp_path, S=rows)) == (["a", "b"], [[1.234, 2.5], [None, None], [None, 1e-20]])


def test_a_formula_with_no_value_is_not_an_empty_cell(tmp_path):
    with pytest.raises(InputError, match=r"row 3, column 'b': '=A3\*2' .*no saved value"):
        numbers(workbook(tmp_path, S=[["a", "b"], [1, 2], [3, "=A3*2"]]))


def test_parquet(tmp_path, monkeypatch):
    monkeypatch.setattr(source, "BLOCK_CELLS", 4)
    file = tmp_path / "t"
    values = np.array([[0.1, 2], [np.nan, 4], [5, 6], [7, 8], [9, 1.234]], "float32")
    frame = pd.DataFrame(values, columns=["a", "b"], index=[9, 7, 5, 3, 0])
    frame.assign(day=pd.date_range("2026-01-01", periods=5), count=1).to_parquet(file, row_group_size=3)
    stream = open_numbers(file, ["a", "b"], empty="nan")
    assert stream.dtype == np.float32
    np.testing.assert_array_equal(np.concatenate([chunk.values for chunk in stream]), values)
    assert (open_numbers(file).names, open_numbers(file).dtype) == (("a", "b", "count"), np.float64)
    with pytest.raises(InputError, match="row 2, column 'a': the cell is empty"):
        numbers(file, empty="refuse")
    pd.DataFrame(POOL_ROWS[1:], columns=POOL_ROWS[0]).astype({"recovery": "float32"}).to_parquet(file)
    assert pool(file) == POOL
    pd.DataFrame({"a": ["1,5", None], "b": [1.234, 2]}).to_parquet(file)
    assert numbers(file)[1] == [[1.5, 1.234], [None, 2]]


@pytest.mark.parametrize("dtype", ["<f4", ">f8", "i2", "f2"])
@pytest.mark.parametrize("order", ["C", "F"])
def test_npy(tmp_path, monkeypatch, dtype, order):
    monkeypatch.setattr(source, "BLOCK_CELLS", 7)
    values = np.arange(15).reshape(5, 3).astype(dtype, order=order)
    np.save(tmp_path / "a.npy", values)
    assert numbers(tmp_path / "a.npy") == (["x1", "x2", "x3"], values.tolist())
    assert numbers(tmp_path / "a.npy", ["x3", "x1"])[1] == values[:, [2, 0]].tolist()


def test_npy_vectors_and_records(tmp_path, save):
    np.save(tmp_path / "a.npy", np.array([1.5, 2]))
    assert numbers(save(gzip.compress((tmp_path / "a.npy").read_bytes()))) == (["x1"], [[1.5], [2]])
    np.save(tmp_path / "a.npy", np.array([("p", 1, 2.5)], [("who", "U3"), ("a", "i4"), ("b", "f8")]))
    assert numbers(tmp_path / "a.npy") == (["a", "b"], [[1, 2.5]])


@pytest.mark.parametrize(
    ("array", "message"),
    [
        (np.array([{}]), "holds object"),
        (np.ones(2, complex), "holds complex"),
        (np.ones((2, 2, 2)), "has shape"),
    ],
)
def test_other_arrays_are_refused(tmp_path, array, message):
    np.save(tmp_path / "a.npy", array)
    with pytest.raises(InputError, match=message):
        numbers(tmp_path / "a.npy")


def test_files_cut_short_are_refused(tmp_path, save):
    np.save(tmp_path / "a.npy", np.ones((50, 2)))
    pd.DataFrame({"a": [1.5]}).to_parquet(tmp_path / "a.parquet")
    cases = {"a.npy": "cut short", "a.parquet": "not a sound Parquet", "book.xlsx": "not a sound xlsx"}
    workbook(tmp_path, S=POOL_ROWS)
    for name, message in cases.items():
        with pytest.raises(InputError, match=message):
            numbers(save((tmp_path / name).read_bytes()[:-30]))


def test_a_zip_is_named(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("a.csv", "a\n1\n")
    with pytest.raises(InputError, match="Unpack it"):
        numbers(tmp_path / "a.zip")
