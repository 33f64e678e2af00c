"""Weights under other names, and tables of events."""

import numpy as np
import pandas as pd
import pytest

from bcdf.errors import InputError
from bcdf.scenarios.tables import TableOptions, open_numbers, read_table
from tests.scenarios.tables.reading import numbers, warnings_of

pytestmark = pytest.mark.usefixtures("each_path")


def weighted(name, weights=(0.7, 0.2, 0.1)):
    return f"a,{name},b\n" + "".join(f"{row - 1.5},{weight},{row}\n" for row, weight in enumerate(weights))


def scenarios(file, columns=None, **options):
    chunks = list(open_numbers(file, columns, options=TableOptions(**options)))
    values = np.concatenate([chunk.values for chunk in chunks])
    if chunks[0].probabilities is None:
        return values, np.full(len(values), 1 / len(values))
    return values, np.concatenate([chunk.probabilities for chunk in chunks])


@pytest.mark.parametrize(
    "name", ["Prob.", "weight", "Scenario Weight", "p", "Wahrscheinlichkeit", "prob_mass"]
)
def test_weights_are_never_taken_for_an_outcome(save, name):
    file = save(weighted(name))
    with pytest.raises(InputError, match=r"would be read as an outcome.*--probability .*--no-probability"):
        numbers(file)
    assert [name in warning for warning in warnings_of(file, ["a"])] == [True]
    values, probabilities = scenarios(file, probability=name)
    assert (values.shape, probabilities.tolist()) == ((3, 2), [0.7, 0.2, 0.1])
    assert numbers(file, probability=False)[0] == ["a", name, "b"]
    assert warnings_of(file, probability=False) == warnings_of(file, probability=name) == []


def test_weights_of_any_name_are_told_by_their_sum(save):
    assert "If 'chance' holds" in warnings_of(save(weighted("chance")), ["a", "b"])[0]
    long = save(weighted("chance", [0.002] * 500))
    assert ["If 'chance' holds" in warning for warning in warnings_of(long)] == [True]
    with pytest.raises(InputError, match="'w' looks like the scenarios' weights"):
        numbers(save(weighted("w", [0.002] * 500)))


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("Equal Weight", (0.02, -0.01, 0.03)),
        ("default_probability", (0.02, 0.01, 0.3)),
        ("hit", (0, 1, 0)),
        ("W", (0.7, *[""] * 300)),
    ],
)
def test_outcomes_with_such_names_draw_no_warning(save, name, cells):
    assert warnings_of(save(weighted(name, cells))) == warnings_of(save(weighted(name, cells)), ["a"]) == []


def test_the_usual_column_is_no_outcome_when_another_is_named(save):
    file = save("a,scenario_probability,stressed\n1,0.5,0.25\n2,0.5,0.75\n")
    assert numbers(file, probability="stressed")[0] == ["a"]
    assert scenarios(file, ["a"], probability=False)[1].tolist() == [0.5, 0.5]


def test_weights_that_do_not_sum_to_1_get_both_kinds_of_advice(save):
    with pytest.raises(InputError, match=r"sum to 0.14, not 1.*divided by their sum.*Importance.*must not"):
        scenarios(save(weighted("w", (0.1, 0.03, 0.01))), probability="w")


def test_a_pool_has_no_weights_of_scenarios(save):
    with pytest.raises(InputError, match=r"pool\.format\.probability is used only"):
        read_table(save(weighted("p")), options=TableOptions(probability="p"), prefix="pool.format.")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("Year,Event ID,Loss\n1,7,5.5\n1,8,2\n4,7,3\n", "--sum-by Year and --period-count"),
        ("Trial,EventId,Loss\n2,7,5.5\n5,8,2\n", "--sum-by Trial"),
        ("Period,PeriodWeight,Loss\n2,0.1,5.5\n2,0.1,2\n", "--sum-by Period and --probability PeriodWeight"),
        ("Year,Gross loss,Loss\n2,9,5.5\n2,3,2\n7,3,2\n", "--sum-by Year"),
        ("EventId,Rate,Loss\n7,0.01,5.5\n8,0.002,20\n", "events with their rates in 'Rate'"),
        ("Year,EventId,Loss\n2001,7,5.5\n2002,3,2\n", None),
        ("Year,Month,Loss\n2001,1,5.5\n2001,2,2\n", None),
    ],
)
def test_events_that_count_as_scenarios_get_a_warning(save, text, words):
    assert [words in warning for warning in warnings_of(save(text), ["Loss"])] == [True] * bool(words)


def test_events_add_up_as_pandas_adds_them(save):
    random = np.random.default_rng(0)
    events = pd.DataFrame({"Year": random.integers(1, 41, 60), "EventId": range(60), "PeriodWeight": 0.025})
    events[["wind", "flood"]] = random.integers(1, 100, (60, 2)) * 1.25
    expected = events.groupby("Year")[["wind", "flood"]].sum().reindex(range(1, 41), fill_value=0).to_numpy()
    file = save(events.to_csv(index=False))
    counted, _ = scenarios(file, sum_by="Year", period_count=40)
    assert sorted(counted.tolist()) == sorted(expected.tolist())
    values, probabilities = scenarios(file, sum_by="Year", probability="PeriodWeight")
    for level in (0, 50, 150):
        assert probabilities @ (values <= level) == pytest.approx((expected <= level).mean(axis=0))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "Set --period-count to the number of all periods"),
        ({"period_count": 1}, "has events in 2 periods"),
        ({"probability": "w"}, "line 3: period 1 has the weight 0.2 here and 0.1 above"),
        ({"probability": "big"}, "sum to 1.4, more than 1"),
    ],
)
def test_periods_that_do_not_fit(save, options, message):
    file = save("Year,w,big,Loss\n1,0.1,0.7,5.5\n1,0.2,0.7,2\n4,0.1,0.7,3\n")
    with pytest.raises(InputError, match=message):
        scenarios(file, ["Loss"], sum_by="Year", **options)


def test_adding_samples_of_one_event_gets_a_warning(save):
    file = save("Period,EventId,SampleId,Loss\n1,7,1,5.5\n1,7,2,6.5\n")
    assert "--where SampleId=1" in warnings_of(file, ["Loss"], sum_by="Period", period_count=2)[0]
    assert numbers(file, sum_by="Period", period_count=2, where={"SampleId": 2}) == (["Loss"], [[6.5], [0]])


@pytest.mark.parametrize(
    "column",
    [[1e308, 1e308, 1.5e308], [1e308, -1e308, 1e308, -1e308, 1], [1, 1e30, 1e308], [1e308, 1, 2, 3, 4]],
)
def test_cells_near_the_largest_float_are_read(save, column):
    file = save("a,b\n" + "".join(f"{row}.5,{cell}\n" for row, cell in enumerate(column)))
    assert [row[1] for row in numbers(file)[1]] == column
    assert [number.value for number in read_table(file).numbers(1)] == column


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"probability": "b"}, "column 'b': the probabilities sum to inf"),
        ({"probability": "b", "where": {"year": 1}}, "column 'b': the probabilities sum to inf"),
        ({"probability": "b", "sum_by": "year"}, "table: the weights of the periods sum to inf"),
        ({"period_count": 2, "sum_by": "year"}, r"line [23], column 'b': with cells as large as 1e\+308"),
    ],
)
def test_a_sum_that_overflows_is_refused_with_its_place(save, options, message):
    with pytest.raises(InputError, match=message):
        scenarios(save("year,a,b\n1,3,1e308\n1,4,1e308\n2,5,1e308\n"), **options)
