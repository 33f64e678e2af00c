import re

import pytest
from pydantic import ValidationError

from bcdf.credit.pool.config import PoolSection
from bcdf.credit.scenarios.config import ScenariosSection


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"floor_hazards": True}, 'pool.floor_hazards is used only with pool.curves = "term_structure"'),
        ({"curve_interest_rate": 0.0}, "pool.curve_interest_rate is used only"),
        ({"columns": {"rating": "R"}}, 'pool.curves = "ratings"'),
        ({"units": {"probabilities": "percent"}}, 'pool.curves = "probabilities"'),
        ({"columns": {"weight": "W"}, "fixed": "equal"}, 'pool.fixed = "column"'),
        ({"recovery": 0.3, "columns": {"recovery": "R"}}, "pool.columns.recovery has no use"),
        ({"max_sector_weight": 0.3, "columns": {"sector": False}}, "sector caps need"),
        ({"columns": {"sector": True}}, "or false"),
        ({"curves": "term_structure", "columns": {"spreads": {"a": 5, "b": 5}}}, "its own tenor"),
        ({"format": {"encoding": "klingon"}}, "klingon"),
        ({"max_weight": 4}, "max_weight"),
    ],
)
def test_pool_keys_that_would_be_ignored_are_refused(keys, message):
    with pytest.raises(ValidationError, match=re.escape(message)):
        PoolSection.model_validate({"file": "pool.csv", **keys})


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"count": None}, "scenarios.count"),
        ({"periods": 121}, "limit of 120"),
        ({"periods_per_year": 3}, "periods_per_year"),
        ({"correlation": 30}, "correlation"),
        ({"degrees_of_freedom": 4}, "needed together"),
        ({"copula": "student_t"}, "needed together"),
        ({"zero_means_survival": False}, "only with scenarios.file"),
        ({"format": {"decimal": ","}}, "only with scenarios.file"),
        ({"stress": {"scenarios": 1, "default_rate": 0.5, "by_period": 6}}, "past the last period"),
    ],
)
def test_scenario_keys_that_would_be_ignored_are_refused(keys, message):
    with pytest.raises(ValidationError, match=re.escape(message)):
        ScenariosSection.model_validate({"periods": 5, "count": 100, **keys})


def test_a_resolved_config_reads_back():
    pool = PoolSection.model_validate({"file": "pool.csv", "columns": {"sector": False}, "caps": {"A": 1}})
    scenarios = ScenariosSection.model_validate({"periods": 5, "file": "times.csv"})
    for section in (pool, scenarios):
        assert type(section).model_validate(section.model_dump(mode="json")) == section
