"""The solver's oracle: it makes and counts passes, checks and pools their cuts, and can replay them."""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np

from bcdf.errors import NonConvexError, NumericalError
from bcdf.risk.aggregate import Aggregate, Floats, Oracle, Query, Summary
from bcdf.risk.working_set import WorkingSet, WorkingSetOracle, WorkingSetRequest
from bcdf.solver.breakdown import require_finite
from bcdf.solver.cuts import CutPool, Cuts, component_slices, split
from bcdf.solver.problem import Term

_TOLERANCE = 1e-6  # of the size of what is summed, so that a function in float32 passes
_POINTS_KEPT = 300  # the latest of each term. Each new cut is tested against them all
_MATCHING_BITS = 44  # of a and z. Two queries that agree in these have the same tail, and share a pass

_TailKey = tuple[int, bytes, bytes, float]  # the term, w, a and z


class ConvexityCheck:
    """No cut of a user's function may cut off a point that was evaluated, which it keeps as (w, a, z, H)."""

    def __init__(self, terms: Sequence[Term], variables: int, saved: Sequence[Floats] = ()) -> None:
        self._terms, self._variables = terms, variables
        self._rows = list(saved) or [np.zeros((0, variables + term.size + 2)) for term in terms]

    def check(self, query: Query, cuts: Sequence[Cuts], pool: CutPool) -> None:
        for j, (term, cut) in enumerate(zip(self._terms, cuts, strict=True)):
            # A mean takes every scenario and has no z. Any other query with an infinite z has no value of H.
            z = 0.0 if term.measure == "mean" and query.z[j] < 0 else query.z[j]
            if z < np.inf:
                self._compare(term, cut, self._rows[j])
            if np.isfinite(z):
                value = cut.moments(query.w)[0] @ cut.a[0] - z * cut.tail_mass(term)[0]
                row = np.concatenate([query.w, cut.a[0], [z, value]])[np.newaxis]
                self._compare(term, pool.cuts(j), row)
                self._rows[j] = np.vstack([self._rows[j][-_POINTS_KEPT:], row])

    def saved(self) -> tuple[Floats, ...]:
        return tuple(self._rows)

    def _compare(self, term: Term, cuts: Cuts, rows: Floats) -> None:
        w, a, z, value = rows[:, : self._variables], rows[:, self._variables : -2], rows[:, -2], rows[:, -1]
        shift = np.outer(cuts.tail_mass(term), z)
        claimed = ((cuts.slope @ w.T + cuts.intercept[..., np.newaxis]) * a.T).sum(axis=1) - shift
        terms = np.abs(cuts.slope) @ np.abs(w.T) + np.abs(cuts.intercept)[..., np.newaxis]
        size = (terms * a.T).sum(axis=1) + np.abs(shift) + np.abs(value)
        is_cut_off = claimed - value > _TOLERANCE * size + 1e-12
        if is_cut_off.any():
            point = np.argwhere(is_cut_off)[0, 1]
            raise NonConvexError(
                f"{term.name} is not convex in the decision: a cut made from its subgradients cuts off the "
                f"value found at {np.array2string(w[point], precision=6, threshold=12)}. Check the "
                "function's curvature and its subgradients."
            )


@dataclass(frozen=True)
class Entry:
    """One pass of an unfinished step.

    A step is deterministic, so it resumes by running again with these answers in place of the scenarios.
    That restores what no checkpoint could hold, such as the simplex basis, and gives the same bits.
    """

    query: str  # a digest
    aggregate: Aggregate


class Passes:
    def __init__(
        self,
        oracle: Oracle,
        terms: Sequence[Term],
        pool: CutPool,
        replay: Sequence[Entry] = (),
        before_pass: Callable[[], None] = lambda: None,
        convexity_check: ConvexityCheck | None = None,
        use_working_sets: bool = True,
    ) -> None:
        self.terms = terms
        self.slices = component_slices(terms)
        self.pool = pool
        self.convexity_check = convexity_check
        self.count = 0
        self.journal: list[Entry] = []
        self.stalled_on_ties = False  # whether a Newton search met more tied scenarios than it can hold
        self._oracle = oracle
        has_working_sets = use_working_sets and isinstance(oracle, WorkingSetOracle)
        self._working_set_oracle = cast(WorkingSetOracle, oracle) if has_working_sets else None
        self._replay = {entry.query: entry.aggregate for entry in replay}
        self._before_pass = before_pass
        self._seen: dict[_TailKey, Cuts] = {}
        self._latest: tuple[str, tuple[list[Cuts], list[WorkingSet]]] | None = None
        self._summaries: dict[bytes, Summary] = {}

    @property
    def scenario_count(self) -> int:
        return self._working_set_oracle.scenario_count if self._working_set_oracle else 0

    def has_working_sets(self, terms: Sequence[int]) -> bool:
        oracle = self._working_set_oracle
        return oracle is not None and bool(terms) and all(map(oracle.has_working_set, terms))

    def on_subsample(self) -> "Passes | None":
        """Passes over a subsample, if there is one. Their cuts hold for that subsample alone."""
        part = self._working_set_oracle.subsample() if self._working_set_oracle else None
        return None if part is None else Passes(part, self.terms, self.pool.emptied())

    def fixed_at(self, w: Floats, lifts: Floats) -> "Passes":
        """Passes over X(w), with its negative values lifted. Their cuts hold at that decision alone."""
        oracle = self._oracle.fixed_at(w, lifts)
        return Passes(oracle, self.terms, self.pool.emptied(), use_working_sets=False)

    def cuts(self, query: Query) -> list[Cuts]:
        """Each term's cut. Only a new query costs a pass."""
        _check_query(query)
        if known := self._known(query):
            return known
        digest = _digest(query)
        aggregate = self._replay.get(digest)
        if aggregate is None:
            self._before_pass()
            aggregate = self._oracle.aggregate(query)
        return self._record(digest, query, aggregate)

    def cuts_and_working_sets(
        self, query: Query, request: WorkingSetRequest
    ) -> tuple[list[Cuts], list[WorkingSet]]:
        """Working sets are too large for a checkpoint, so a step that resumes makes these passes again."""
        assert self._working_set_oracle is not None
        _check_query(query)
        parts = [request] if request.outer is None else [request, request.outer]
        digest = _digest(query, *(np.concatenate([part.count, part.width, part.reach]) for part in parts))
        if self._latest is not None and self._latest[0] == digest:
            return self._latest[1]
        self._latest = None  # frees them before the next are made
        if digest not in self._replay:
            self._before_pass()
        aggregate, working_sets = self._working_set_oracle.aggregate_with_working_sets(query, request)
        self._latest = digest, (self._record(digest, query, aggregate), working_sets)
        return self._latest[1]

    def _record(self, digest: str, query: Query, aggregate: Aggregate) -> list[Cuts]:
        if not np.isfinite(aggregate.slope.sum() + aggregate.intercept.sum()):
            raise NumericalError("A pass over the scenarios overflowed. Rescale or bound the variables.")
        self.count += 1
        self.journal.append(Entry(digest, aggregate))
        cuts = split(aggregate, query, self.slices)
        self._seen |= {key: cuts[term] for term, key in self._tail_keys(query).items()}
        if self.convexity_check is not None:
            self.convexity_check.check(query, cuts, self.pool)
        self.pool.add(cuts)
        return cuts

    def _known(self, query: Query) -> list[Cuts] | None:
        """The cuts of earlier passes, if every term that is asked for has had this tail before."""
        keys = self._tail_keys(query)
        if not all(key in self._seen for key in keys.values()):
            return None
        zeros = np.zeros(len(query.a))
        nothing = Aggregate(zeros, np.zeros((len(query.a), len(query.w))), zeros)
        cuts = split(nothing, query, self.slices)
        for term, key in keys.items():
            cuts[term].table[..., :-2] = self._seen[key].table[..., :-2]
        return cuts

    def _tail_keys(self, query: Query) -> dict[int, _TailKey]:
        """Of each term that is asked for.

        A tail stays the same when a and z are multiplied by one number, but for their last bits.
        """
        starts, w = [part.start for part in self.slices], query.w.tobytes()
        largest = np.maximum.reduceat(query.a, starts)
        largest[largest == 0] = 1.0
        a = _rounded(query.a / np.repeat(largest, [term.size for term in self.terms]))
        z, asked = _rounded(query.z / largest).tolist(), np.flatnonzero(query.z < np.inf).tolist()
        return {term: (term, w, a[self.slices[term]].tobytes(), z[term]) for term in asked}

    def summary(self, w: Floats) -> Summary:
        if w.tobytes() not in self._summaries:
            self.count += 1
            self._summaries[w.tobytes()] = self._oracle.summarise(w)
        return self._summaries[w.tobytes()]


def _check_query(query: Query) -> None:
    """A search that has broken down must not hand its NaN to a pass, which may call a user's function."""
    require_finite("A point that the search proposed", query.w, query.a, query.z[~np.isinf(query.z)])


def _rounded(values: Floats) -> Floats:
    sizes, powers = np.frexp(values)
    return np.ldexp(np.round(sizes * 2.0**_MATCHING_BITS), powers)


def _digest(query: Query, *more: np.ndarray) -> str:
    return hashlib.sha256(np.concatenate([query.w, query.a, query.z, *more]).tobytes()).hexdigest()[:32]
