import math

import pytest

from bcdf.credit.pool.config import RatingsSection
from bcdf.credit.pool.curves import STANDARD_AND_POORS
from bcdf.credit.pool.default_probabilities import read_ratings
from bcdf.errors import InputError
from tests.credit.helpers import Notices, plan_of, pool_of


def table_of(folder, text, **keys):
    (folder / "rates.csv").write_text(text)
    return read_ratings(RatingsSection(file=str(folder / "rates.csv"), **keys))


@pytest.mark.parametrize(
    ("rating", "years", "rate"),
    [
        ("AAA", 1, 0),
        ("AAA", 5, 0.0035),
        ("AA", 5, 0.0034),
        ("bbb-", 5, 0.0193),
        ("Baa2", 10, 0.0456),
        ("A1", 7, 0.0098),
        ("Ba3", 2, 0.0225),
        ("B\u2212", 3, 0.1278),
        ("CCC+", 1, 0.2678),
        ("BB", 4, 1 - math.sqrt((1 - 0.0407) * (1 - 0.0784))),
    ],
)
def test_published_rates_and_the_gap_at_four_years(rating, years, rate):
    assert STANDARD_AND_POORS.default_rate(rating, years) == pytest.approx(rate, rel=1e-12, abs=0)


def test_it_says_when_it_goes_beyond_the_table():
    STANDARD_AND_POORS.default_rate("BBB+", 12, "tranches[1].rating", notices := Notices())
    assert "took 'BBB+' for 'BBB'" in notices.text
    assert "ends at 10 years" in notices.text


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        ("rating,1,5\nBBB,0.01,0.05\nBBB-,0.02,0.08\n", {}),
        ("Grade;Year 5;Year 1\nBBB;5,0%;1%\nBBB-;8%;2%\n", {}),
        ("Rating (%),1Y,5Y\nBBB,1,5\nBBB-,2,8\n", {}),
        ("rating,1,3,5\nBBB,1,,5\nBBB-,2,,8\n", {"unit": "percent"}),
    ],
)
def test_the_users_table_keeps_its_notches(tmp_path, text, keys):
    table = table_of(tmp_path, text, **keys)
    rates = [table.default_rate(rating, 5) for rating in ("BBB+", "BBB", "BBB-")]
    assert rates == pytest.approx([0.05, 0.05, 0.08])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("rating,1,5\nB,3.76,19.25\n", r"pool\.ratings\.unit"),
        ("rating,1,5\nB,0.2,0.1\n", "line 2: the default probability falls"),
        ("rating,1,5\nB,0.1,0.2\nb,0.1,0.2\n", "has a row already"),
        ("rating,1,soon\nB,0.1,0.2\n", "one column for each horizon"),
    ],
)
def test_a_bad_table_is_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        table_of(tmp_path, text)


def test_a_pool_takes_its_curves_from_the_users_table(tmp_path):
    table = table_of(tmp_path, "rating,5\nGood,0.01\nBad,0.5\n")
    keys = {"curves": "ratings", "ratings": {"file": str(tmp_path / "rates.csv")}}
    pool = pool_of(tmp_path, "name,5Y,Rating\nA,50,bad\nB,50,Good\n", **keys)
    assert pool.points == (((5, 0.5),), ((5, 0.01),))
    assert plan_of(pool, count=10, correlation=0).inputs["pool.ratings.file"] == table.digest
