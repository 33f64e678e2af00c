import numpy as np
import pytest

from bcdf.credit.scenarios.defaults import Stress
from bcdf.errors import InputError
from tests.credit.helpers import INPUTS, even_pool, everything, plan_of, pool_in

NAMES = tuple(f"N{i}" for i in range(100))


def stressed(stress, count, cuts=()):
    periods = np.zeros((count, len(stress.names)), np.uint8)
    for first, chunk in zip((0, *cuts), np.split(periods, cuts), strict=True):
        stress.apply(chunk, first, count, "")
    return periods


def test_exactly_so_many_scenarios_get_exactly_that_rate():
    periods = stressed(Stress(NAMES, 2500, 0.07, 3), 10_001)
    assert np.bincount((periods > 0).sum(axis=1)).tolist() == [7501, 0, 0, 0, 0, 0, 0, 2500]
    assert np.bincount(periods.ravel())[1:].tolist() == [7500, 5000, 5000]
    assert np.abs((periods > 0).sum(axis=0) - 175).max() < 4 * np.sqrt(175)


@pytest.mark.parametrize("scenarios", [1, 7, 2500, 3000])
def test_chunks_and_the_order_of_names_change_nothing(scenarios):
    whole = stressed(Stress(NAMES, scenarios, 0.3, 5), 3000)
    assert np.array_equal(
        stressed(Stress(NAMES[::-1], scenarios, 0.3, 5), 3000, (1, 2, 1500))[:, ::-1], whole
    )


def test_a_stress_only_adds_defaults_and_fresh_scenarios_carry_it(tmp_path, engine):
    pool, keys = even_pool(tmp_path, 20, 200), {"count": 30_000, "correlation": 0.1}
    plain = plan_of(pool, **keys).prepare(str(tmp_path), engine)
    plan = plan_of(pool, stress={"scenarios": 30, "default_rate": 0.88, "by_period": 2}, **keys)
    defaults = plan.prepare(str(tmp_path), engine)
    assert defaults.location == plain.location
    assert defaults.key != plain.key
    before, after = everything(plain), everything(defaults)
    assert np.flatnonzero((before != after).any(axis=1)).tolist() == list(range(0, 30_000, 1000))
    assert np.all((after[before > 0] > 0) & (after[before > 0] <= before[before > 0]))
    assert set(np.isin(after[::1000], (1, 2)).sum(axis=1)) == {18}
    assert np.sum(np.isin(everything(plan.fresh(1, 50_000)), (1, 2)).sum(axis=1) >= 18) == 50


def test_imported_scenarios_are_stressed_too(tmp_path, engine):
    pool, file = pool_in(INPUTS / "pool-clean.csv"), INPUTS / "times-reordered.csv"
    plan = plan_of(pool, file=file, stress={"scenarios": 2, "default_rate": 1})
    assert (everything(plan.prepare(str(tmp_path), engine)) > 0).sum(axis=1).tolist() == [3, 2, 3, 1]
    plan = plan_of(pool, file=file, stress={"scenarios": 5, "default_rate": 1})
    with pytest.raises(InputError, match="5 is more than all 4"):
        plan.prepare(str(tmp_path), engine)
