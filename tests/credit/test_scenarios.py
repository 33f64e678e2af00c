import pickle

import numpy as np
import pytest

from bcdf.engine.threads import ThreadEngine
from bcdf.errors import InputError
from bcdf.events import Progress
from tests.credit.helpers import even_pool, everything, plan_of, pool_of

KEYS = {"count": 30_000, "seed": 7, "correlation": 0.3}
STRESS = {"scenarios": 10, "default_rate": 0.5}


@pytest.fixture
def pool(tmp_path):
    return even_pool(tmp_path, 6, 300)


def test_the_same_scenarios_on_one_and_three_threads(tmp_path, pool):
    plan, found = plan_of(pool, **KEYS | {"count": 300_001}), []
    for threads in (1, 3):
        with ThreadEngine(threads) as engine:
            found.append(plan.prepare(str(tmp_path / str(threads)), engine))
    assert found[0].chunk_count == 4
    assert found[0].digest == found[1].digest
    assert np.array_equal(everything(found[0]), everything(found[1]))
    assert np.array_equal(everything(found[0]), plan.copula.draw(7, None, 0, 300_001))


def test_a_store_is_written_once_and_read_from_a_small_pickle(tmp_path, pool, engine):
    plan, first, second = plan_of(pool, **KEYS), [], []
    defaults = plan.prepare(str(tmp_path), engine, first.append)
    again = plan.prepare(str(tmp_path), engine, second.append)
    assert (first[-1], second) == (Progress("simulating", 2, 2), [])
    assert (again.location, again.key) == (str(tmp_path / f"{plan.recipe[:16]}.zarr"), defaults.key)
    packed = pickle.dumps(defaults)
    assert len(packed) < 4000
    periods, probabilities = pickle.loads(packed).read(1)
    assert (periods.dtype, periods.shape, probabilities) == (np.uint8, (15_000, 6), None)
    assert periods.flags.c_contiguous


def test_the_recipe_follows_what_determines_the_scenarios(tmp_path):
    text = "name,5Y,recovery\nA,50,0.4\nB,90,0.4\n"
    pool = pool_of(tmp_path, text)
    changes = [{}, {"seed": 8}, {"count": 9}, {"correlation": 0.2}, {"periods": 4}, {"periods_per_year": 2}]
    changes += [{"copula": "student_t", "degrees_of_freedom": 5}, {"stress": STRESS}]
    recipes = [plan_of(pool, **KEYS | change).recipe for change in changes]
    for old, new in [("50", "51"), ("0.4", "0.3"), ("A", "C")]:
        recipes.append(plan_of(pool_of(tmp_path, text.replace(old, new)), **KEYS).recipe)
    assert len(set(recipes)) == len(recipes)
    assert plan_of(pool_of(tmp_path, text, max_weight=0.6, min_income_bp=60), **KEYS).recipe == recipes[0]


def test_fresh_scenarios_are_independent_even_with_the_same_seed(tmp_path, pool, engine):
    plan = plan_of(pool, **KEYS)
    sets = [plan.prepare(str(tmp_path), engine), plan.fresh(7, 30_000, 0), plan.fresh(7, 30_000, 1)]
    sets.append(plan.fresh(8, 30_000, 0))
    counts = [(everything(defaults) > 0).sum(axis=1) for defaults in sets]
    assert np.abs(np.corrcoef(counts) - np.eye(4)).max() < 4 / np.sqrt(30_000)
    assert len({defaults.key for defaults in sets}) == 4
    assert sets[1].location is None
    assert np.array_equal(everything(pickle.loads(pickle.dumps(sets[1]))), everything(sets[1]))


@pytest.mark.parametrize("stress", [None, STRESS])
def test_a_written_store_stands_in_for_the_simulation(tmp_path, pool, engine, stress):
    plan, store = plan_of(pool, stress=stress, **KEYS), tmp_path / "out.zarr"
    plan.write(str(store), engine)
    expected = everything(plan.prepare(str(tmp_path), engine))
    for keys in ({}, {"stress": stress}, {"stress": stress, **KEYS}):
        reread = plan_of(pool, file=store, **keys)
        assert np.array_equal(everything(reread.prepare(str(tmp_path), engine)), expected)
    assert reread.fresh(1, 100).digest == plan.fresh(1, 100).digest
    with pytest.raises(InputError, match="was not simulated from this pool and these keys"):
        plan_of(pool, file=store, stress=stress, **KEYS | {"seed": 8})


def test_a_stored_stress_is_not_taken_for_another(tmp_path, pool, engine):
    plan_of(pool, stress=STRESS, **KEYS).write(str(tmp_path / "out.zarr"), engine)
    with pytest.raises(InputError, match="another stress"):
        plan_of(pool, file=tmp_path / "out.zarr", stress=STRESS | {"scenarios": 11})
    with pytest.raises(InputError, match="was not simulated from"):
        plan_of(pool, file=tmp_path / "out.zarr", **KEYS)


def test_a_store_of_other_periods_is_converted_exactly_or_refused(tmp_path, pool, engine):
    store = tmp_path / "quarterly.zarr"
    plan_of(pool, periods=20, periods_per_year=4, **KEYS).write(str(store), engine)
    for keys in ({"periods": 5}, {"periods": 3}, {"periods": 7, "periods_per_year": 2}):
        converted = plan_of(pool, file=store, **keys).prepare(str(tmp_path), engine)
        direct = plan_of(pool, **keys, **KEYS).prepare(str(tmp_path), engine)
        assert np.array_equal(everything(converted), everything(direct))
    for keys in ({"periods": 6}, {"periods": 12, "periods_per_year": 12}):
        with pytest.raises(InputError, match="holds 20 periods at 4 a year"):
            plan_of(pool, file=store, **keys)


def test_a_stores_columns_are_matched_by_name(tmp_path, pool, engine):
    plan, store = plan_of(pool, **KEYS), tmp_path / "out.zarr"
    plan.write(str(store), engine)
    part = plan_of(pool_of(tmp_path, "name,5Y\nN4,50\nn1,50\n"), file=store).prepare(str(tmp_path), engine)
    assert np.array_equal(everything(part), everything(plan.prepare(str(tmp_path), engine))[:, [4, 1]])
    with pytest.raises(InputError, match="has no column 'Other'"):
        plan_of(pool_of(tmp_path, "name,5Y\nN4,50\nOther,50\n"), file=store)
    with pytest.raises(InputError, match="has one column, 'N4', for 'N4' and 'N-4'"):
        plan_of(pool_of(tmp_path, "name,5Y\nN4,50\nN-4,50\n"), file=store)
