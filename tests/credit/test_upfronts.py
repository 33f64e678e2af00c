"""Names that are quoted as points upfront on a running coupon."""

import math
import re

import pytest
from scipy.integrate import quad

from bcdf.credit.pool.config import PoolSection
from bcdf.credit.pool.reader import read_pool
from bcdf.errors import InputError
from tests.credit.helpers import Notices, pool_of
from tests.shared import CASES


def upfront_of(spread_bp, coupon_bp, recovery, years=5, interest_rate=0.0):
    """The value of protection less that of the coupon, by numerical integration over the time of default."""
    hazard = spread_bp / 1e4 / (1 - recovery)

    def flow(t):
        return ((1 - recovery) * hazard - coupon_bp / 1e4) * math.exp(-hazard * t) / (1 + interest_rate) ** t

    return quad(flow, 0, years)[0]


@pytest.mark.parametrize(("years", "rate"), [(None, 0.04), (3.0, 0.0), (10.0, -0.01)])
def test_the_par_spreads_give_the_quotes_back(years, rate):
    section = PoolSection.model_validate(
        {"file": str(CASES / "pools" / "upfront.csv"), "upfront_years": years}
    )
    pool = read_pool(section, notices := Notices(), rate)
    terms = zip(pool.spread_bp, (500, 500, 500, 100), pool.recovery, strict=True)
    assert [upfront_of(*one, years or 5, rate) for one in terms] == pytest.approx([-0.045, 0.12, 0.38, 0.015])
    assert pool.quoted_upfront == pool.names
    assert "converted points upfront" in notices.text


@pytest.mark.parametrize(
    ("text", "keys", "said"),
    [
        ("name,Upfront,Spread\nA,12%,500\nB,,237.5", {}, "converted"),
        ("name;Points Upfront;Running (bp)\nA;12,0;500\nB;0;237,5", {}, "for points"),
        ("name,Up-front,Coupon\nA,12,5%\nB,0,2.375%", {}, "for points"),
        ("name,upfront,spread_bp\nA,0.12,500\nB,0,237.5", {}, "for fractions"),
        (
            "name,Fee,Pay\nA,1200,500\nB,0,237.5",
            {"columns": {"upfront": "Fee", "spread_bp": "Pay"}, "units": {"upfront": "bp"}},
            "converted",
        ),
        (
            "name,Spread,Coupon,PUF\nA,1,500,12\nB,1,237.5,0",
            {"columns": {"upfront": "PUF"}},
            "'Coupon' for spread_bp",
        ),
    ],
)
def test_other_ways_to_write_an_upfront(tmp_path, text, keys, said):
    pool = pool_of(tmp_path, text, notices := Notices(), **keys)
    assert upfront_of(pool.spread_bp[0], 500, 0.4) == pytest.approx(0.12)
    assert (pool.spread_bp[1], pool.quoted_upfront) == (237.5, ("A",))
    assert said in notices.text


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        ("name,Par spread,Coupon,Upfront\nA,812,500,12%", {}),
        ("name,Spread,Upfront\nA,812,12%", {"columns": {"upfront": False}}),
    ],
)
def test_a_par_spread_is_not_converted_twice(tmp_path, text, keys):
    assert pool_of(tmp_path, text, **keys).spread_bp.tolist() == [812]


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        ("name,Spread,Upfront\nA,812,12%", {}, 'Set pool.columns.upfront to "Upfront"'),
        ("name,Spread,Upfront bid,Upfront ask\nA,500,11%,13%", {}, "Name one in pool.columns.upfront"),
        ("name,Spread,Upfront\nA,500,61%", {}, "line 2, column 'Upfront': no default curve gives 61 points"),
        ("name,Spread,Upfront\nA,100,-6%", {}, "worth from -5.00 to 60.00 points"),
        ("name,Coupon,Upfront\nA,500,12%\nB,500,", {}, "line 3, column 'Upfront': 'B' has no upfront"),
        ("name,Spread,Upfront\nA,500,12%\nB,500,#N/A", {}, "line 3, column 'Upfront': 'B' has no upfront"),
        ("name,Spread,Upfront,Recovery\nA,500,12%,", {}, "'A' has no recovery"),
        ("name,5Y,Upfront\nA,500,12%", {"curves": "term_structure"}, "pool.columns.upfront = false"),
        ("name,Spread\nA,500", {"upfront_years": 3.0}, "Name one in pool.columns.upfront"),
    ],
)
def test_a_doubtful_upfront_is_refused(tmp_path, text, keys, message):
    with pytest.raises(InputError, match=re.escape(message)):
        pool_of(tmp_path, text, **keys)
