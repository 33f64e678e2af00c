import math

import numpy as np
import pytest
from scipy.integrate import quad

from bcdf.credit.pool import curves
from bcdf.credit.pool.default_probabilities import default_probabilities
from bcdf.errors import InputError
from tests.credit.helpers import Notices, pool_of


def probabilities(pool, years, emit=None):
    return default_probabilities(pool, np.array(years, float), Notices() if emit is None else emit)


def test_one_spread_is_accurate_for_a_tiny_probability():
    assert curves.from_spread(60, 0.4).probabilities([0, 5]) == pytest.approx([0, 1 - math.exp(-0.05)])
    assert curves.from_spread(6e-11, 0.4).probabilities(1) == pytest.approx(1e-14, rel=1e-12, abs=0)


@pytest.mark.parametrize("rate", [-0.01, 0, 0.05])
@pytest.mark.parametrize("spreads", [(40, 75, 110, 130), (2500, 2000, 1800, 1700), (0, 0, 10, 10)])
def test_the_bootstrapped_curve_prices_each_swap_at_par(spreads, rate):
    quotes = tuple(zip((0.5, 3, 5, 10), spreads, strict=True))
    curve, unmatched = curves.bootstrap(quotes, 0.35, rate, "here")
    assert not unmatched
    for tenor, spread in quotes:
        knots = {"points": [0.5, 3, 5], "epsabs": 1e-13}
        annuity = quad(lambda t: (1 + rate) ** -t * (1 - curve.probabilities(t)), 0, tenor, **knots)[0]
        # The value of 1 paid on default, integrated by parts.
        interest = quad(lambda t: (1 + rate) ** -t * curve.probabilities(t), 0, tenor, **knots)[0]
        protection = (1 + rate) ** -tenor * curve.probabilities(tenor) + math.log1p(rate) * interest
        assert 0.65 * protection / annuity * 1e4 == pytest.approx(spread, abs=1e-6)


def test_a_flat_term_structure_with_gaps_is_the_one_spread_curve(tmp_path):
    text, years = "name,1Y,3Y,5Y\nA,90,,90\n", [0.25, 2, 5, 7]
    pool = pool_of(tmp_path, text, curves="term_structure", curve_interest_rate=0.05)
    assert probabilities(pool, years, notices := Notices()) == pytest.approx(
        probabilities(pool_of(tmp_path, text), years), rel=1e-12
    )
    assert "ends before 7 years" in notices.text


def test_a_negative_hazard_is_refused_floored_or_beyond_the_horizon(tmp_path):
    text = "name,3Y,5Y\nA,500,100\n"
    pool = pool_of(tmp_path, text, curves="term_structure")
    with pytest.raises(InputError, match=r"line 2: 100 bp at 5 years.*pool\.floor_hazards"):
        probabilities(pool, [5])
    assert probabilities(pool, [3])[0] == pytest.approx([1 - math.exp(-0.25)])
    pool = pool_of(tmp_path, text, curves="term_structure", floor_hazards=True)
    assert probabilities(pool, [3, 5], notices := Notices())[0] == pytest.approx([1 - math.exp(-0.25)] * 2)
    assert "negative hazard" in notices.text


def test_given_probabilities_are_met_with_constant_hazards_between(tmp_path):
    text = "name,spread_bp,PD 1Y,3y PD (%)\nA,50,0.1,27.1\nB,50,0,0\nC,50,0.9,100\n"
    found = probabilities(pool_of(tmp_path, text, curves="probabilities"), [1, 2, 3, 4])
    assert found == pytest.approx(np.array([[0.1, 0.19, 0.271, 0.3439], [0] * 4, [0.9, 1, 1, 1]]))


@pytest.mark.parametrize(("probability", "warned"), [("0.18", True), ("0.0018", False), ("18%", False)])
def test_probabilities_that_dwarf_the_spreads_may_be_percentages(tmp_path, probability, warned):
    pool_of(tmp_path, f"name,5Y,PD1\nA,60,{probability}\n", notices := Notices(), curves="probabilities")
    assert ("pool.units.probabilities" in notices.text) == warned


def test_tenors_may_be_mapped(tmp_path):
    columns = {"probabilities": {"late": 2, "early": 0.5}}
    pool = pool_of(tmp_path, "name,5Y,late,early\nA,50,0.3,0.1\n", curves="probabilities", columns=columns)
    assert pool.points == (((0.5, 0.1), (2, 0.3)),)


@pytest.mark.parametrize(
    ("text", "source", "message"),
    [
        ("name,5Y,PD1,PD2\nA,50,0.2,0.1", "probabilities", "line 2: the default probability falls"),
        ("name,5Y,PD1\nA,50,2.5", "probabilities", r"pool\.units\.probabilities"),
        ("name,5Y,PD1\nA,50,0.1\nB,50,", "probabilities", r"line 3.*pool\.drop_unquoted"),
        ("name,5Y\nA,50", "probabilities", r"pool\.columns\.probabilities"),
        ("name,5Y,6Y\nA,50,9000", "term_structure", "no default curve gives 9000 bp"),
        ("name,5Y,recovery\nA,50,1", "spread", "line 2: with a recovery of 1"),
        ("name,5Y,rating\nA,50,D", "ratings", "line 2, column 'rating': the rating 'D' is not in"),
        ("name,5Y,rating\nA,50,NR", "ratings", r"has no rating.*pool\.drop_unquoted"),
    ],
)
def test_unusable_curves_are_refused(tmp_path, text, source, message):
    with pytest.raises(InputError, match=message):
        probabilities(pool_of(tmp_path, text + "\n", curves=source), [6])
