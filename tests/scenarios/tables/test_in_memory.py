import bz2
import gzip
import lzma

import pytest

from bcdf.errors import InputError
from bcdf.scenarios.tables import read_table
from tests.scenarios.tables.reading import POOL, pool
from tests.shared import CASES, shared_file

CLEAN = (CASES / "inputs/pool-clean.csv").read_text("utf-8")
HEADER, BODY = CLEAN.split("\n", 1)

SAME_POOL = {
    **{
        name: CLEAN.encode(name)
        for name in ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
    },
    **{module.__name__: module.compress(CLEAN.encode()) for module in [gzip, bz2, lzma]},
    **{f"separator {mark!r}": CLEAN.replace(",", mark) for mark in ["\t", ";", " | ", ", "]},
    **{f"line end {end!r}": CLEAN.replace("\n", end) for end in ["\r", "\r\n", "\r\r\n", ",\n", "\n,,\n"]},
    "spaces": CLEAN.replace(",", "   ").replace("Müller AG", '"Müller AG"'),
    "decomposed": CLEAN.replace("ü", "u\u0308"),
    "no-break space": CLEAN.replace(" AG", "\xa0AG\u200b"),
    "upper case": HEADER.upper().replace("_", " ") + "\n" + BODY,
    "quoted decimal commas": HEADER + '\nAcme,"120,5","0,4"\nMüller AG,85,"0,25"\nNA,"1.210",40%',
    "thousands": CLEAN.replace("1210", '"1,210"'),
    "excel hint": "sep=:\n" + CLEAN.replace(",", ":"),
    "padded titles": "Pool,,\nNames,3,\n,,\n" + CLEAN,
    "title as wide": "Desk,Credit,London\n" + CLEAN,
    "comments": "# saved, by hand\n" + CLEAN.replace("NA,", "# new\nNA,"),
    "footnotes": CLEAN + "\nAll quotes are indicative\nSource: us,,\n",
    "total": CLEAN + "Total,1415.5,\n",
    "dashes for units": HEADER + "\n,-,-\n" + BODY,
    "units": "name,spread,recovery\n,[bp],\n" + BODY,
}


@pytest.mark.parametrize("form", SAME_POOL)
def test_an_ordinary_file_reads_like_the_clean_one(save, form):
    assert pool(save(SAME_POOL[form])) == POOL


def test_the_plain_case_is_quiet():
    notices = []
    assert (pool(CASES / "inputs/pool-clean.csv", notices), notices) == (POOL, [])


def test_the_german_pool_says_what_was_detected():
    notices = []
    assert pool(CASES / "inputs/pool-german.csv", notices) == POOL
    said = " ".join(notice.text for notice in notices)
    assert all(part in said for part in ["Windows-1252", "line 3", "semicolons", "decimal comma"])


def test_the_vendor_pool_keeps_signs_and_lines():
    table = read_table(CASES / "inputs/pool-vendor.csv")
    spreads = table.numbers(table.find("spread_bp", "Spread 5Y"))
    assert [(number.value, number.unit) for number in spreads] == [(1.205, "%"), (0.85, "%"), (12.1, "%")]
    assert table.lines == (4, 5, 6)
    assert table.place(1, 4).endswith("pool-vendor.csv, line 5, column 'Spread5y'")


def test_a_missing_quote_is_reported():
    table = read_table(CASES / "inputs/pool-missing-quote.csv")
    assert [number.missing for number in table.numbers(1)] == [False, True, False]


def test_lines_count_through_a_cell_of_several(save):
    assert read_table(save('name,x\n"a\nb",1\n\nc,2\n')).lines == (2, 5)


def test_total_may_be_a_company(save):
    assert pool(save(CLEAN + "Total,30,0.4\n"))[0][-1] == "Total"


def test_a_table_of_words_keeps_its_header(save):
    table = read_table(save("name,rating\n\nAcme,AA\n\nBolt,B\n\nCarr,A\n"))
    assert (table.header, len(table.rows)) == (("name", "rating"), 3)


@pytest.mark.parametrize(
    ("name", "encoding"),
    [
        ("Łódź SA", "cp1250"),
        ("Газпром", "cp1251"),
        ("トヨタ", "shift_jis"),
        ("Müller", "mac_roman"),
        ("Müller", "cp850"),
    ],
)
def test_other_code_pages_are_asked_for(save, name, encoding):
    file = save(CLEAN.replace("Müller AG", name).encode(encoding))
    with pytest.raises(InputError, match=r"line 3: .*Set pool\.format\.encoding"):
        pool(file)
    assert pool(file, encoding=encoding)[0][1] == name


def test_an_ambiguous_decimal_mark_is_asked_for(save):
    file = save("name;spread_bp;recovery\nAcme;85;40%\nBolt;1.210;25%\n")
    with pytest.raises(InputError, match=r"line 3, column 'spread_bp': '1\.210' .*pool\.format\.decimal"):
        pool(file)
    assert [pool(file, decimal=mark)[1][1] for mark in ".,"] == [1.21, 1210]


def test_columns_that_disagree_settle_nothing(save):
    with pytest.raises(InputError, match=r"'1\.210' .*pool\.format\.decimal"):
        pool(save("name;spread_bp;recovery;version\nAcme;1.210;0,4;2.1\n"))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("85", "85,5"), "line 3 has 4 cells, but the header has 3"),
        (CLEAN.replace("85,", ""), "line 3 has 2 cells"),
        (
            CLEAN.replace("85", '"85,5"'),
            "line 3, column 'spread_bp': '85,5' is not a number with the decimal",
        ),
        (CLEAN.replace("85", "8S"), "line 3, column 'spread_bp': '8S' is not a number"),
        (CLEAN.replace("85", "inf"), "'inf' is not a finite number"),
        (CLEAN.replace("0.25", '"0.25'), "line 3 has a quotation mark that is not closed"),
        (CLEAN.replace("recovery", "recovry"), "no column 'recovery'. Did you mean 'recovry'"),
        (HEADER, "header but no rows"),
        ("\n \n", "is empty"),
        (gzip.compress(CLEAN.encode())[:-12], "damaged or cut short"),
        (CLEAN.encode("utf-16")[:-1], "not valid utf-16"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", r"old \(xls\)"),
        (bytes(range(256)), "binary data"),
        ("<!DOCTYPE html>\n<html>", "HTML, XML or JSON"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_a_bad_file_is_refused_by_place(save, content, message):
    with pytest.raises(InputError, match=message):
        pool(save(content))


def test_a_folder_is_no_table(tmp_path):
    with pytest.raises(InputError, match="is a folder"):
        read_table(tmp_path)


def test_the_cdx_index():
    table = read_table(shared_file("data/CDX_NA_IG_S7_SPREADS.csv"))
    assert (table.header[0], len(table.rows)) == ("Ticker", 125)
    assert table.numbers(table.column("5y"))[0].value == 24.44
