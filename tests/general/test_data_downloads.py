"""Price downloads, and series side by side. The scenarios are compared with returns worked out by pandas."""

import numpy as np
import pandas as pd
import pytest

from bcdf.errors import InputError
from bcdf.general.config import GeneralConfig
from bcdf.general.data.histories import matched_scenarios
from bcdf.general.data.tables import open_tables
from bcdf.scenarios.tables import open_numbers

DATES = pd.DatetimeIndex(["2024-01-30", "2024-01-31", "2024-02-01", "2024-02-02"], name="Date")
FIELDS = ["Open", "High", "Close", "Volume"]


def download(tickers=("ALBA", "BRIX"), fields=FIELDS):
    columns = pd.MultiIndex.from_product([fields, tickers], names=["Price", "Ticker"])
    return pd.DataFrame(np.random.default_rng(0).uniform(10, 20, (4, len(columns))), DATES, columns).round(2)


def returns(prices):
    return {name: pytest.approx(column.pct_change().tolist()[1:]) for name, column in prices.items()}


@pytest.fixture
def read(tmp_path):
    """The scenarios of every column by its name in formulas, and the notices."""

    def call(content, formula="mean(sum(r))", others=None, **keys):
        file, notices = tmp_path / "prices", []
        if content is not None:
            file.write_text(content)
        data = {"r": keys, **(others or {})}
        data = {name: {"file": str(file), "prices": True} | given for name, given in data.items()}
        config = GeneralConfig.model_validate({"kind": "general", "evaluate": formula, "data": data})
        tables = open_tables(config, notices.append)
        used = {name: list(table.headers) for name, table in tables.items()}
        chunk = matched_scenarios(list(tables.values()), used, notices.append).scenarios
        names = [name for names in used.values() for name in names]
        call.notices, call.probabilities = notices, chunk.probabilities
        return dict(zip(names, chunk.values.T.tolist(), strict=True))

    return call


LAYOUTS = {
    "by field": lambda frame: frame.to_csv(),
    "by ticker": lambda frame: frame.swaplevel(axis=1).sort_index(axis=1).to_csv(),
    "no labels": lambda frame: frame.rename_axis(columns=[None, None]).to_csv(),
    "other labels": lambda frame: frame.rename_axis(columns=["Attributes", "Symbols"]).to_csv(),
    "no third row": lambda frame: frame.rename_axis(index=None).to_csv(),
    "dates as a column": lambda frame: frame.reset_index().to_csv(),
    "a column added": lambda frame: frame.reindex(columns=[*frame, ("Note", "")], fill_value="ok").to_csv(),
    "titled, in German": lambda frame: "Kurse\n\n" + frame.to_csv(sep=";", decimal=","),
    "one row": lambda frame: frame.set_axis([f"{t}.{f}" for f, t in frame.columns], axis=1).to_csv(),
}


@pytest.mark.parametrize("tickers", [["ALBA"], ["ALBA", "BRIX"], ["7203.T", "LOW", "OPEN"]])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_download_needs_no_option(read, layout, tickers):
    frame = download(tickers)
    assert read(LAYOUTS[layout](frame)) == returns(frame["Close"])
    assert any("took 'Close' for the prices" in notice.text for notice in read.notices)
    assert not any(notice.warning for notice in read.notices)


def test_a_workbook_with_merged_cells(read, tmp_path):
    with (tmp_path / "prices").open("wb") as file:
        download().to_excel(file, engine="openpyxl")
    assert read(None) == returns(download()["Close"])


def test_adjusted_prices_come_first(read):
    frame = download(fields=["Adj Close", *FIELDS])
    assert read(frame.to_csv()) == returns(frame["Adj Close"])
    assert read(frame.drop(columns=("Adj Close", "BRIX")).to_csv()) == returns(frame["Close"])
    assert read(frame.to_csv(), columns=["Close"]) == returns(frame["Close"])


def test_closing_prices_alone_keep_their_tickers(read):
    frame = download(fields=["Close"])
    assert read(frame.to_csv()) == read(frame["Close"].to_csv()) == returns(frame["Close"])


def test_columns_are_chosen_by_ticker_by_field_or_by_both(read):
    frame = download()
    assert read(frame.to_csv(), columns=["BRIX"]) == returns(frame["Close"][["BRIX"]])
    assert read(frame.to_csv(), columns=["Open"]) == returns(frame["Open"])
    both = pd.DataFrame({"x": frame["High", "ALBA"], "y": frame["Open", "BRIX"]})
    assert read(frame.to_csv(), columns={"x": "High ALBA", "y": "BRIX.Open"}) == returns(both)


def test_one_ticker_under_one_row_of_names(read):
    frame = download(["ALBA"]).droplevel("Ticker", axis=1)
    assert read(frame.to_csv()) == read(frame.to_csv(), "mean(r.Close)") == returns(frame[["Close"]])
    assert read(frame.to_csv(), "mean(r.High - r.Close)") == returns(frame)


def test_a_download_streams_too(tmp_path):
    download().to_csv(tmp_path / "t.csv")
    (chunk,) = open_numbers(tmp_path / "t.csv", ["BRIX", "Volume ALBA"])
    assert chunk.values.tolist() == download()[[("Close", "BRIX"), ("Volume", "ALBA")]].to_numpy().tolist()


def test_a_row_for_each_ticker_and_date_points_to_where(read):
    text = download().stack().to_csv()
    with pytest.raises(InputError, match=r'data\.r\.format\.where = \{ Ticker = "ALBA" \}'):
        read(text)
    chosen = read(text, format={"where": {"Ticker": "BRIX"}})
    assert chosen["Close"] == returns(download()["Close"])["BRIX"]


def test_twin_columns_are_numbered_as_in_the_file(read):
    for keys in ({}, {"columns": ["x"]}):
        with pytest.raises(InputError, match=r"columns 2 (\('x'\) )?and 3"):
            read("Date,x,x\n2024-01-30,1.5,2\n2024-01-31,2,3\n", **keys)


def side_by_side(header, second_dates):
    rows = zip(DATES.strftime("%Y-%m-%d"), (10, 11, 22, 11), second_dates, (50, 25, 50, 75), strict=True)
    return header + "\n" + "".join(",".join(map(str, row)) + "\n" for row in rows)


LATER = ["2024-01-30", "2024-01-31", "2024-02-02", "2024-02-05"]


@pytest.mark.parametrize(
    ("header", "dates"),
    [
        ("Date,ALBA,Date,BRIX", LATER),
        (",ALBA,,BRIX", LATER),
        ("ALBA date,ALBA,BRIX date,BRIX", ["30.01.2024", "31.01.2024", "02.02.2024", "05.02.2024"]),
        ("Date,ALBA,Date.1,BRIX", [date.replace("-", "") for date in LATER]),
    ],
)
def test_series_with_dates_of_their_own_are_not_matched_by_position(read, tmp_path, header, dates):
    with pytest.raises(InputError, match=r"the dates on line 4 disagree.*data\.r\.key"):
        read(side_by_side(header, dates))
    with pytest.raises(InputError, match="disagree"):
        read(None, columns=["BRIX"])
    assert read(None, columns=["ALBA"]) == {"ALBA": [0.1, 1, -0.5]}
    assert list(open_numbers(tmp_path / "prices", ["BRIX"]))
    notices = []
    try:
        list(open_numbers(tmp_path / "prices", emit=notices.append))
        said = notices[-1].text
    except InputError as error:
        said = str(error)
    assert "the dates on line 4 disagree" in said


def test_such_series_are_joined_by_date(read):
    other = {"s": {"key": "Date.1", "columns": ["BRIX"], "join": "r", "unmatched": "drop"}}
    found = read(side_by_side("Date,ALBA,Date,BRIX", LATER), others=other, columns=["ALBA"])
    assert found == {"ALBA": [0.1], "BRIX": [-0.5]}  # only 30 to 31 January is in both


def test_a_given_key_turns_the_refusal_into_a_warning(read):
    assert len(read(side_by_side("Date,ALBA,Other,BRIX", LATER), key="Date")) == 2
    assert any(notice.warning and "disagree" in notice.text for notice in read.notices)


@pytest.mark.parametrize(
    ("header", "dates"),
    [
        ("Date,ALBA,Date,BRIX", DATES.strftime("%Y-%m-%d")),
        ("Date,ALBA,Date.1,BRIX", DATES.strftime("%m/%d/%Y 16:00")),
        ("Date,ALBA,Settlement date,BRIX", LATER),
    ],
)
def test_dates_that_agree_or_are_of_another_kind_pass_quietly(read, header, dates):
    assert read(side_by_side(header, dates)) == {"ALBA": [0.1, 1, -0.5], "BRIX": [-0.5, 1, 0.5]}
    assert not any(notice.warning for notice in read.notices)


def test_weights_in_a_joined_table(read):
    text = "case,set,x,y,prob\ncalm,a,1.5,2,0.125\nwet,a,2,3,0.375\ngale,b,9,9,0.5\n"
    keys = {
        "prices": False,
        "others": {"s": {"prices": False, "join": "r", "columns": ["y"], "unmatched": "drop"}},
    }
    with pytest.raises(InputError, match=r'data\.r\.format\.probability = "prob"'):
        read(text, **keys)
    found = read(text, **keys, format={"probability": "prob", "where": {"set": "a"}})
    assert (found, read.probabilities.tolist()) == ({"x": [1.5, 2], "y": [2, 3]}, [0.25, 0.75])
