"""Price histories, joins and gaps. Means show which scenarios were made."""

import pytest

from tests.general.conftest import write_table

pytestmark = pytest.mark.usefixtures("no_charts")
HISTORY = 'kind = "general"\nevaluate = "mean(p.x)"\n[data.p]\nfile = "p.csv"\nprices = true\n'
JOINED = HISTORY + '[data.q]\nfile = "q.csv"\njoin = "p"\n'
DAYS = ["2024-01-30", "2024-01-31", "2024-02-01", "2024-02-02", "2024-02-05"]
PRICES = [100, 110, 99, 198, 99]  # returns 0.1, -0.1, 1, -0.5


@pytest.fixture
def history(tmp_path):
    def write(days=DAYS, prices=PRICES, file="p.csv", header=("Date", "x")):
        write_table(tmp_path / file, header, zip(days, prices, strict=True))

    write()
    return write


def made(result):
    return result["scenarios"]["p"], pytest.approx(result["objective"])


@pytest.mark.parametrize(
    "days",
    [
        DAYS,
        ["30.01.2024", "31.01.2024", "01.02.2024", "02.02.2024", "05.02.2024"],
        ["1/30/24", "1/31/24", "2/1/24", "2/2/24", "2/5/24"],
        ["30-Jan-2024", "31-Jan-2024", "1-Feb-2024", "2-Feb-2024", "5-Feb-2024"],
        [day.replace("-", "") for day in DAYS],
        [8, 9, 10, 11, 12],
    ],
)
def test_rows_are_put_in_the_order_of_their_dates(solved, history, days):
    history(days[::-1], PRICES[::-1])
    assert made(solved(config=HISTORY)) == (4, 0.125)


def test_a_horizon(solved, refused, history):
    assert made(solved("data.p.horizon=3", config=HISTORY)) == (2, (0.98 - 0.1) / 2)
    assert "The horizon is too long" in refused("data.p.horizon=5", config=HISTORY)


def test_dates_that_read_two_ways_need_a_format(solved, refused, history):
    history(["01/02/2024", "02/01/2024"], [100, 50])
    assert "data.p.date_format" in refused(config=HISTORY)
    assert made(solved("data.p.date_format=%d/%m/%Y", config=HISTORY)) == (1, 1.0)
    assert made(solved("data.p.date_format=%m/%d/%Y", config=HISTORY)) == (1, -0.5)


@pytest.mark.parametrize(
    ("day", "price", "words"),
    [
        (DAYS[0], 99, "line 4, column 'Date': '2024-01-30' is also the key of line 2"),
        ("2024-02-31", 99, "line 4, column 'Date': '2024-02-31' is not a date"),
        ("", 99, "line 4, column 'Date': the key is empty"),
        (DAYS[2], 0, "line 4, column 'x': a price must be positive"),
        (DAYS[2], "#N/A", "line 4, column 'x': the cell is empty or marked as missing"),
    ],
)
def test_a_bad_row(refused, history, day, price, words):
    history([*DAYS[:2], day, *DAYS[3:]], [*PRICES[:2], price, *PRICES[3:]])
    assert words in refused(config=HISTORY)


def test_no_return_spans_a_gap(solved, history):
    history(prices=[100, 110, "", 198, 99])
    result = solved("data.p.gaps=drop", config=HISTORY)
    assert made(result) == (2, -0.2)
    assert "left out 1 of 5 rows" in result["warnings"][0]


def test_a_hole_in_the_calendar_is_pointed_out(solved, history):
    history([*DAYS[:4], "2024-06-03"])
    assert "between 2024-02-02 and 2024-06-03" in solved(config=HISTORY)["warnings"][0]


def test_histories_are_joined_by_date(solved, refused, history):
    joint = ("data.q.prices=true", "evaluate=cvar(abs(p.x - q.x), 1) + mean(p.x)")
    days = ["2/5/2024", "1/30/2024", "2/2/2024", "1/31/2024", "2/1/2024"]
    history(days, [99, 100, 198, 110, 99], "q.csv")
    assert made(solved(*joint, config=JOINED)) == (4, 0.125)
    history([*days[:4], "2/6/2024"], [99, 100, 198, 110, 1], "q.csv")
    message = refused(*joint, config=JOINED)
    assert "1 of 5 keys only in data.p (2024-02-01); 1 of 5 keys only in data.q (2024-02-06)" in message
    result = solved(*joint, "data.q.unmatched=drop", config=JOINED)
    assert made(result) == (2, -0.2)
    assert "2024-02-01" in result["warnings"][0]
    assert "share one" in refused(*joint, "data.p.horizon=1", "data.q.horizon=2", config=JOINED)


def test_a_row_of_a_plain_table_goes_with_the_return_that_ends_on_its_date(solved, history):
    history(DAYS[1:], [0.1, -0.1, 1, -0.5], "q.csv")
    assert solved("evaluate=mean(abs(p.x - q.x))", config=JOINED)["objective"] == pytest.approx(0, abs=1e-12)


def test_tables_joined_on_a_name_keep_their_probabilities(solved, refused, tmp_path):
    rows = [("calm", 1, 0.5), ("wet", 2, 0.25), ("gale", 10, 0.25)]
    write_table(tmp_path / "p.csv", ["case", "x", "scenario_probability"], rows)
    write_table(tmp_path / "q.csv", ["case", "y"], [("gale", 10), ("calm", 4)])
    settings = ("data.p.prices=", "evaluate=mean(max(p.x, q.y))", "data.q.unmatched=drop")
    assert made(solved(*settings, config=JOINED)) == (2, 6.0)
    write_table(tmp_path / "q.csv", ["case", "y"], [("fog", 1), ("snow", 2)])
    assert "no key in common" in refused(*settings, config=JOINED)


def test_only_gaps_in_columns_that_are_used_count(solved, run, tmp_path):
    rows = [(1.5, "", 0.5), (3.5, 2.5, 0.125), (7.5, 6.5, 0.375)]
    write_table(tmp_path / "p.csv", ["x", "Wave (m)", "scenario_probability"], rows)
    plain, renamed = HISTORY.replace("prices = true", ""), 'data.p.columns={x = "wave m"}'
    assert made(solved(config=plain)) == (3, 4.0)
    done, _ = run(renamed, config=plain)
    assert (done.code, "line 2, column 'Wave (m)'" in done.err, 'data.p.gaps = "drop"' in done.err) == (
        2,
        1,
        1,
    )
    assert made(solved(renamed, "data.p.gaps=drop", config=plain)) == (2, 5.5)
