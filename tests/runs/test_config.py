from typing import Literal

import pytest
from pydantic import ValidationError

from bcdf.errors import InputError
from bcdf.model import Section
from bcdf.runs.config import ConfigSource, explain, load_config


def edited(deal, old, new):
    assert old in deal.read_text()
    deal.write_text(deal.read_text().replace(old, new, 1))
    return ConfigSource(str(deal))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_config_as_editors_save_it_has_paths_relative_to_itself(deal, encoding):
    deal.write_bytes(deal.read_text().replace("\n", "\r\n").encode(encoding))
    assert load_config(ConfigSource(str(deal))).problem.pool.file == str(deal.parent / "pool.csv")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("max_weight", "max_wieght", "unknown key pool.max_wieght. Did you mean 'max_weight'?"),
        ("[structure]", "[structur]", "unknown key structur. Did you mean 'structure'?"),
        ("periods = 5", "periods = 5\ntolerance = 0.1", "Did you mean 'solver.tolerance'?"),
        ("limit = 0.06", "limt = 0.06", "unknown key tranches.2.limt (of 'T3'). Did you mean 'limit'?"),
        ('file = "pool.csv"', "", "pool.file is missing."),
        ("periods = 5", "periods = 5.5", "scenarios.periods must be a whole number, not 5.5."),
        ("max_weight = 0.25", 'max_weight = "25%"', "pool.max_weight must be a number, not '25%'."),
        ("max_weight = 0.25", "max_weight = 25", "pool.max_weight must be at most 1, not 25."),
        ("interest_rate = 0.05", "interest_rate = nan", "structure.interest_rate must be a finite number"),
        ('"rcdf"', '"rCDF"', "not 'rCDF'. Did you mean 'rcdf'?"),
        ('kind = "cdo"', "", "kind is missing"),
        ('kind = "cdo"', 'kind = "cd0"', "Did you mean 'cdo'?"),
        ('kind = "cdo"', 'kind = "cdo"\nsolver = 3', "solver must be a table, not 3."),
        ("periods = 5", "periods = ", "line 10"),
        ('"pool.csv"', r'"C:\desk\pool.csv"', "forward slashes"),
        ("[pool]", "[clustr]\n[pool]", "Did you mean 'cluster'?"),
        ("[pool]", "[cluster]\nworker = 2\n[pool]", "unknown key cluster.worker. Did you mean 'workers'?"),
        ("[pool]", "[cluster]\nworkers = 0\n[pool]", "cluster.workers must be a whole number, 1 or more"),
        (
            "[pool]",
            "[cluster]\ncache = 1.5\n[pool]",
            "cluster.cache must be text in quotes or a whole number",
        ),
    ],
)
def test_a_bad_config_gets_one_line_that_names_the_file_and_the_key(deal, old, new, message):
    with pytest.raises(InputError) as raised:
        load_config(edited(deal, old, new))
    assert message in str(raised.value)
    assert str(raised.value).startswith(str(deal))
    assert "\n" not in str(raised.value)


@pytest.mark.parametrize(
    ("key", "offered"),
    [
        ("pool.min_weight", None),
        ("pool.max_warf", None),
        ("pool.min_sector_weight", None),
        ("pool.max_income_bp", None),
        ("pool.min_rating", None),
        ("pool.max_obligor_weight", None),
        ("scenarios.recovery_correlation", None),
        ("solver.min_iterations", None),
        ("tranches.1.weight", None),
        ("pool.maxweight", "max_weight"),
        ("pool.maximum_weight", "max_weight"),
        ("pool.min_income", "min_income_bp"),
        ("pool.max_loss", "max_expected_loss"),
        ("pool.recovery_rate", "recovery"),
        ("scenarios.corelaton", "correlation"),
        ("scenarios.n_periods", "periods"),
        ("solver.tol", "tolerance"),
        ("structure.max_weight", "pool.max_weight"),
    ],
)
def test_an_unknown_key_is_offered_only_one_of_like_meaning(deal, key, offered):
    advice = "The keys here are" if offered is None else f"Did you mean {offered!r}?"
    with pytest.raises(InputError, match=f"unknown key {key}") as raised:
        load_config(ConfigSource(str(deal), {key: 1}))
    assert advice in str(raised.value)


def test_a_fault_in_an_override_is_blamed_on_it_and_further_faults_are_listed(deal):
    overrides = {"solver.time_limit": -1, "pool.max_weight": 2}
    with pytest.raises(
        InputError, match=r"with --set solver.time_limit: .*more than 0.*Also check pool.max_w"
    ):
        load_config(ConfigSource(str(deal), overrides))


def test_what_is_not_a_config_file(deal):
    with pytest.raises(InputError, match=r"no such config file. Did you mean 'deal.toml'"):
        load_config(ConfigSource(str(deal.with_name("dael.toml"))))
    with pytest.raises(InputError, match=r"is a folder.*deal.toml"):
        load_config(ConfigSource(str(deal.parent)))
    deal.write_bytes(b'kind = "cdo"\n# Soci\xe9t\xe9\n')
    with pytest.raises(InputError, match=r"line 2.*UTF-8"):
        load_config(ConfigSource(str(deal)))


def test_a_flag_replaces_the_place_in_the_cluster_table_and_keeps_the_rest(deal):
    table = '[cluster]\nscheduler = "127.0.0.1:1"\ntimeout = 5\ntls_ca = "a"\ntls_cert = "b"\ntls_key = "c"\n'
    edited(deal, "[pool]", table + "[pool]")
    cluster = load_config(ConfigSource(str(deal), workers=2)).cluster
    assert (cluster.workers, cluster.scheduler, cluster.timeout) == (2, None, 5)
    assert cluster.tls_key == str(deal.parent / "c")


class Fixed(Section):
    amount: float


class Holder(Section):
    rule: Fixed | Literal["none"] | float
    named: dict[str, Fixed] | None = None


def test_a_key_is_suggested_inside_a_table_that_the_user_named():
    data = {"rule": 1.0, "named": {"mine": {"amout": 1}}}
    with pytest.raises(ValidationError) as raised:
        Holder.model_validate(data)
    assert explain(raised.value, Holder, data) == "unknown key named.mine.amout. Did you mean 'amount'?"


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        ({"amout": 1}, "unknown key rule.amout. Did you mean 'amount'?"),
        ({"amount": "x"}, "rule.amount must be a number, not 'x'."),
        ("non", "rule must be a table or 'none' or a number, not 'non'. Did you mean 'none'?"),
    ],
)
def test_a_union_is_explained_by_the_branch_that_was_meant(rule, message):
    with pytest.raises(ValidationError) as raised:
        Holder.model_validate({"rule": rule})
    assert explain(raised.value, Holder, {"rule": rule}) == message
