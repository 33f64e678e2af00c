import re

import numpy as np
import pytest

from bcdf.errors import InputError
from bcdf.scenarios.importing import import_table
from tests.credit.helpers import INPUTS, Notices, everything, plan_of, pool_in, pool_of

EXPECTED = [[0, 0, 0], [0, 5, 1], [0, 0, 0], [0, 0, 1]]


@pytest.fixture
def pool():
    return pool_in(INPUTS / "pool-clean.csv")


@pytest.fixture(params=["table", "imported", "simulate"])
def read(request, tmp_path, engine):
    """Scenarios from a table: directly, through `bcdf import`, or through `bcdf simulate`."""

    def read(pool, file, **keys):
        store = tmp_path / f"store{len(list(tmp_path.iterdir()))}.zarr"
        if request.param == "imported":
            file = import_table(file, store).location
        if request.param == "simulate":
            file = plan_of(pool, file=file, **keys).write(str(store), engine).location
        return plan_of(pool, file=file, **keys).prepare(str(tmp_path / "stores"), engine)

    return read


def times_of(folder, text):
    (folder / "times.csv").write_text(text, encoding="utf-8")
    return folder / "times.csv"


def test_columns_are_matched_by_name_and_empty_rows_count(pool, read):
    assert everything(read(pool, INPUTS / "times-reordered.csv")).tolist() == EXPECTED


def test_the_meaning_of_zero_must_be_given(pool, read):
    file = INPUTS / "times-zero-survives.csv"
    with pytest.raises(InputError, match=r"scenario 1, column 'Acme'.*scenarios\.zero_means_survival"):
        read(pool, file)
    assert everything(read(pool, file, zero_means_survival=True)).tolist() == EXPECTED
    assert everything(read(pool, file, zero_means_survival=False))[1].tolist() == [1, 5, 1]


def test_probabilities_come_along(tmp_path, pool, read):
    file = times_of(tmp_path, "scenario_probability,NA,Extra,Müller AG,Acme\n0.75,,1,,\n0.25,2,,,3.5\n")
    periods, probabilities = read(pool, file).read(0)
    assert (periods.tolist(), probabilities.tolist()) == ([[0, 0, 0], [4, 0, 2]], [0.75, 0.25])


@pytest.mark.parametrize(
    ("per_year", "times", "expected"),
    [
        (1, "1e-300 1 1.0000001 5 5.0000001 1e300 inf", [1, 1, 2, 5, 0, 0, 0]),
        (4, "0.25 0.26 1.25 1.26", [1, 2, 5, 0]),
        (12, "0.0833 0.1667 0.168 0.41666667", [1, 2, 3, 5]),
    ],
)
def test_a_period_includes_its_end(tmp_path, read, per_year, times, expected):
    file = times_of(tmp_path, "A\n" + "\n".join(times.split()) + "\n")
    defaults = read(pool_of(tmp_path, "name,5Y\nA,50\n"), file, periods_per_year=per_year)
    assert everything(defaults).ravel().tolist() == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Acme,Müller AG,NA\n,,\n,-1,\n", "scenario 2, column 'Müller AG': the default time -1 is negative"),
        ("Acme,Müller AG\n1,2\n", "has no column 'NA'"),
    ],
)
def test_bad_times_are_refused(tmp_path, pool, read, text, message):
    with pytest.raises(InputError, match=re.escape(message)):
        read(pool, times_of(tmp_path, text))


def test_times_in_days_draw_a_warning(tmp_path, pool, engine):
    plan = plan_of(pool, file=times_of(tmp_path, "ACME,Müller AG,NA\n365,,\n,90,\n"))
    plan.prepare(str(tmp_path), engine, notices := Notices())
    assert "Are the times in years?" in notices.text
    assert "took 'ACME' for 'Acme'" in notices.text


def test_a_changed_file_is_another_recipe_and_never_fills_the_old_store(tmp_path, pool, engine):
    old = plan_of(pool, file=times_of(tmp_path, "Acme,Müller AG,NA\n1,,\n"))
    new = plan_of(pool, file=times_of(tmp_path, "Acme,Müller AG,NA\n2,,\n"))
    assert old.recipe != new.recipe
    assert old.inputs["scenarios.file"] != new.inputs["scenarios.file"]
    with pytest.raises(InputError, match="changed while it was being read"):
        old.prepare(str(tmp_path), engine)


def test_a_file_excludes_a_simulation(tmp_path, pool):
    file = INPUTS / "times-reordered.csv"
    with pytest.raises(InputError, match=r"remove scenarios\.count, scenarios\.seed"):
        plan_of(pool, file=file, count=10, seed=1)
    with pytest.raises(InputError, match=r"remove pool\.curves"):
        plan_of(pool_of(tmp_path, "name,5Y,rating\nNA,50,A\n", curves="ratings"), file=file)
    with pytest.raises(InputError, match="second file"):
        plan_of(pool, file=file).fresh(1, 10)
    with pytest.raises(InputError, match="no such file or store"):
        plan_of(pool, file=tmp_path / "absent.csv")


def test_a_second_file_is_taken_as_it_is(tmp_path, pool, engine):
    plan = plan_of(pool, count=10, correlation=0, stress={"scenarios": 10, "default_rate": 1})
    arguments = (str(INPUTS / "times-zero-survives.csv"), str(tmp_path), engine)
    with pytest.raises(InputError, match="--zero-means-survival"):
        plan.from_file(*arguments)
    assert np.array_equal(everything(plan.from_file(*arguments, zero_means_survival=True)), EXPECTED)
