"""A working set against the passes that it stands for."""

import pickle

import numpy as np
import pytest

import bcdf
from bcdf.engine.threads import ThreadEngine
from bcdf.risk.aggregate import Query
from bcdf.risk.passes import chunks, near_active
from bcdf.risk.passes.oracle import OutcomeOracle, OutcomeTerm
from bcdf.risk.working_set import WorkingSetRequest
from bcdf.solver.cuts import Breakpoints, component_slices, split
from bcdf.solver.problem import Term


def cut_values(cuts, term, query, number, part):
    z = query.z[number] if np.isfinite(query.z[number]) else 0.0
    return cuts.moments(query.w) @ query.a[part] - z * cuts.tail_mass(term)


def exact(passes, terms, query):
    """Each term's H, from a pass at the query."""
    parts = component_slices(terms)
    cuts = split(passes.aggregate(query), query, parts)
    return [cut_values(cuts[j], terms[j], query, j, parts[j])[0] for j in range(len(terms))]


def from_working_set(passes, terms, here, request, there):
    """Each term's H `there`, from the aggregate and the working set of a pass `here`."""
    parts, (aggregate, working_sets) = (
        component_slices(terms),
        passes.aggregate_with_working_sets(here, request),
    )
    found = []
    for j, (cut, working_set) in enumerate(zip(split(aggregate, here, parts), working_sets, strict=True)):
        best = np.zeros(len(working_set))
        gains = working_set.probability * cut_values(
            Breakpoints.of(working_set), terms[j], there, j, parts[j]
        )
        np.maximum.at(best, working_set.scenario, gains)
        found.append(cut_values(cut, terms[j], there, j, parts[j])[0] + best.sum())
    return found


def request(count, width=1e-9):
    return WorkingSetRequest(np.array([count]), np.array([width]), np.array([np.inf]))


@pytest.fixture
def engine(monkeypatch):
    monkeypatch.setattr(chunks, "CHUNK_ROWS", 700)
    with ThreadEngine(2) as threads:
        yield threads


def outcome(rng, rows, size, pieces):
    probabilities = rng.dirichlet(np.ones(rows)) * (rng.random(rows) > 0.1)
    given = probabilities / probabilities.sum()
    parts = [
        bcdf.Affine(rng.normal(size=(rows, size, 4)).astype(kind), rng.normal(size=(rows, size)), given)
        for kind in [np.float32, float, float][:pieces]
    ]
    return parts[0] if pieces == 1 else bcdf.maximum(*parts)


@pytest.mark.parametrize(
    ("form", "size", "pieces", "z"),
    [("max", 1, 1, 0.5), ("max", 1, 3, -np.inf), ("max", 3, 1, 0.5), ("max", 2, 3, 1.0), ("sum", 3, 1, 0.5)],
)
def test_a_whole_working_set_is_exact_everywhere_and_a_part_of_it_is_a_lower_bound(
    engine, form, size, pieces, z
):
    rng, terms = np.random.default_rng(size + pieces), [Term("X", "buffered", size, form)]
    passes = OutcomeOracle([OutcomeTerm(outcome(rng, 2000, size, pieces), form)], engine)
    here, there = (Query(rng.normal(size=4), rng.uniform(0.5, 2, size), np.array([z * k])) for k in (1, 2))
    right = exact(passes, terms, there)[0]
    assert from_working_set(passes, terms, here, request(20_000), there)[0] == pytest.approx(right, abs=1e-12)
    some, few = (from_working_set(passes, terms, here, request(count), there)[0] for count in (500, 50))
    assert few < some < right
    near = Query(here.w + 1e-3, here.a, here.z)
    assert from_working_set(passes, terms, here, request(500), near) == pytest.approx(
        exact(passes, terms, near), abs=1e-13
    )


def test_sums_of_maxima_get_a_lower_bound_that_is_nearly_exact_nearby(engine):
    rng, terms = np.random.default_rng(0), [Term("X", "buffered", 2, "sum")]
    passes = OutcomeOracle([OutcomeTerm(outcome(rng, 2000, 2, 2), "sum")], engine)
    here = Query(rng.normal(size=4), np.ones(2), np.ones(1))
    near = Query(here.w + 0.02, here.a, here.z)
    missed = [
        exact(passes, terms, near)[0] - from_working_set(passes, terms, here, request(n), near)[0]
        for n in (1, 900)
    ]
    assert -1e-15 <= missed[1] < missed[0] / 20


def test_a_working_set_is_every_breakpoint_within_its_radius_or_a_weighted_sample_of_them(engine):
    values = np.random.default_rng(0).normal(size=20_000)
    passes = OutcomeOracle([OutcomeTerm(bcdf.Affine(values[:, np.newaxis]))], engine)
    query = Query(np.ones(1), np.ones(1), np.ones(1))
    (nearest,), (thinned,) = (
        passes.aggregate_with_working_sets(query, request(400, width))[1] for width in (1e-9, 0.5)
    )
    assert (len(nearest), nearest.weights) == (400, None)
    assert sorted(np.abs(nearest.rows[:, 0])) == sorted(values[np.abs(values - 1) < nearest.radius])
    assert thinned.radius == 0.5
    assert thinned.weights.sum() == pytest.approx((np.abs(values - 1) < 0.5).mean(), rel=0.15)


def test_what_a_worker_returns_does_not_grow_with_the_scenarios(engine, monkeypatch):
    sizes, build = [], near_active.build_working_set

    def measured(*arguments):
        sizes.append(len(pickle.dumps(arguments[-2])))
        return build(*arguments)

    monkeypatch.setattr(near_active, "build_working_set", measured)
    for rows in (2000, 200_000):
        passes = OutcomeOracle(
            [OutcomeTerm(bcdf.Affine(np.random.default_rng(0).normal(size=(rows, 30))))], engine
        )
        passes.aggregate_with_working_sets(Query(np.ones(30), np.ones(1), np.ones(1)), request(300))
    assert sizes[1] < 3 * sizes[0]
