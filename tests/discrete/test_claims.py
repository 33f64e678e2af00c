"""What is claimed under discrete rules, against one MILP or enumeration."""

import numpy as np
import pytest

from benchmarks import data, whole_units
from tests.discrete.problems import KINDS, faults, make_case

# Each is missed by several percent unless the master problem goes on to other multipliers.
HARD = [79, 97, 260, 296]


def errors(seeds, **options):
    for seed in seeds:
        case = make_case(seed)
        found, error = faults(case, case.solve(**options), case.optimum())
        assert not found, (seed, found)
        yield error


@pytest.mark.slow
@pytest.mark.parametrize("seed", [*range(2 * len(KINDS)), *HARD])
def test_the_optimum_is_found_and_no_claim_is_false(seed):
    assert next(errors([seed])) < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize(("units", "money"), [(1e6, 1e-5), (1e-5, 1e7)])
def test_units_change_nothing(units, money):
    assert max(errors(range(18, 18 + len(KINDS)), units=units, money=money)) < 1e-4


@pytest.mark.slow
def test_a_search_that_stalls_has_left_its_first_poor_choice():
    """The master's own patterns all break the limit. Without tightened ones the gap stays above 10%."""
    assert whole_units.choose_generators(data.grid(20_000, 60)).gap < 0.07


@pytest.mark.long
def test_nearly_every_answer_is_near_the_optimum():
    assert np.mean(np.array(list(errors(range(1000, 1200)))) < 5e-3) >= 0.95
