import pytest

from bcdf.errors import InputError
from bcdf.runs.config import apply_overrides, parse_ranges, parse_settings

DATA = {"pool": {"file": "pool.csv"}, "tranches": [{"name": "Equity"}, {"name": "B.B", "limit": 0.1}]}


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("80", 80),
        ("300_000", 300_000),
        ("1e-4", 1e-4),
        ("false", False),
        ("bpoe", "bpoe"),
        ('"80"', "80"),
        ("s3://bucket/a=b.csv", "s3://bucket/a=b.csv"),
        ("2026-01-31", "2026-01-31"),
        ("[1, 2]", [1, 2]),
        ('{name = "Ticker"}', {"name": "Ticker"}),
        ("1\nother = 2", "1\nother = 2"),
    ],
)
def test_a_value_is_toml_or_else_text(text, value):
    parsed = parse_settings([f"key={text}"])["key"]
    assert (parsed, type(parsed)) == (value, type(value))


@pytest.mark.parametrize("key", ["tranches.1.limit", "tranches[1].limit", 'tranches."B.B".limit'])
def test_a_list_item_goes_by_number_or_name(key):
    assert apply_overrides(DATA, {key: 0.2})["tranches"][1] == {"name": "B.B", "limit": 0.2}
    assert DATA["tranches"][1]["limit"] == 0.1


def test_tables_are_created_an_empty_value_removes_and_the_last_setting_wins():
    settings = ["solver.starts=1", "solver={}", "solver.starts=3", "pool.file=", "tranches.Equity="]
    assert apply_overrides(DATA, parse_settings(settings)) == {
        "pool": {},
        "tranches": [{"name": "B.B", "limit": 0.1}],
        "solver": {"starts": 3},
    }


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("pool.file", "expected KEY=VALUE"),
        ("=1", "expected KEY=VALUE"),
        ("pool..file=1", "not a config key"),
        ("pool.file.name=1", "single value"),
        ("tranches.2.limit=1", r"0 \(Equity\), 1 \(B.B\)"),
        ("tranches.-1.limit=1", "no item '-1'"),
        ("pool.fiel=", "Did you mean 'file'"),
    ],
)
def test_a_bad_setting_is_refused(setting, message):
    with pytest.raises(InputError, match=message):
        apply_overrides(DATA, parse_settings([setting]))


def test_ranges():
    ranges = ["a=80, 100.5", "b=rcdf,bpoe", "c=[[1, 2], [3, 4]]", "d=2026-01-30,2026-01-31", "e=1"]
    assert parse_ranges(ranges) == {
        "a": [80, 100.5],
        "b": ["rcdf", "bpoe"],
        "c": [[1, 2], [3, 4]],
        "d": ["2026-01-30", "2026-01-31"],
        "e": [1],
    }
    with pytest.raises(InputError, match="twice"):
        parse_ranges(["a=1", "a=2"])
