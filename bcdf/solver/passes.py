"""The solver's access to the scenarios. It counts passes, pools their cuts, and can stop and replay."""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from bcdf.errors import NumericalError
from bcdf.risk.aggregate import Aggregate, Floats, Oracle, Query, Summary
from bcdf.risk.working_set import WorkingSet, WorkingSetOracle, WorkingSetRequest
from bcdf.solver.breakdown import require_finite
from bcdf.solver.convexity import Witnesses
from bcdf.solver.cuts import CutPool, Cuts, component_slices, split
from bcdf.solver.problem import Term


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
        witnesses: Witnesses | None = None,
        use_edges: bool = True,
    ) -> None:
        self.terms = terms
        self.slices = component_slices(terms)
        self.pool = pool
        self.witnesses = witnesses
        self.count = 0
        self.journal: list[Entry] = []
        self.stalled_on_ties = False  # whether a Newton search met more tied scenarios than an edge holds
        self._oracle = oracle
        self._edges = oracle if use_edges and isinstance(oracle, WorkingSetOracle) else None
        self._replay = {entry.query: entry.aggregate for entry in replay}
        self._before_pass = before_pass
        self._seen: dict[tuple[int, bytes, bytes], Cuts] = {}
        self._last_edges: tuple[str, tuple[list[Cuts], list[WorkingSet]]] | None = None
        self._summaries: dict[bytes, Summary] = {}

    @property
    def scenario_count(self) -> int:
        return self._edges.scenario_count if self._edges else 0

    def has_edges(self, terms: Sequence[int]) -> bool:
        return self._edges is not None and bool(terms) and all(map(self._edges.has_working_set, terms))

    def on_small_part(self) -> "Passes | None":
        """Passes over a small part of the scenarios, if there is one. Their cuts hold for that part alone."""
        part = self._edges.subsample() if self._edges else None
        return None if part is None else Passes(part, self.terms, self.pool.emptied())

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

    def cuts_and_edges(self, query: Query, request: WorkingSetRequest) -> tuple[list[Cuts], list[WorkingSet]]:
        """Edges are too large for a checkpoint, so a step that resumes makes these passes again."""
        assert self._edges is not None
        _check_query(query)
        digest = _digest(query, request.count, request.width, request.reach)
        if self._last_edges is not None and self._last_edges[0] == digest:
            return self._last_edges[1]
        self._last_edges = None  # frees them before the next are made
        if digest not in self._replay:
            self._before_pass()
        aggregate, edges = self._edges.aggregate_with_working_sets(query, request)
        self._last_edges = digest, (self._record(digest, query, aggregate), edges)
        return self._last_edges[1]

    def _record(self, digest: str, query: Query, aggregate: Aggregate) -> list[Cuts]:
        if not np.isfinite(aggregate.slope.sum() + aggregate.intercept.sum()):
            raise NumericalError("A pass over the scenarios overflowed. Rescale or bound the variables.")
        self.count += 1
        self.journal.append(Entry(digest, aggregate))
        cuts = split(aggregate, query, self.slices)
        for term in np.flatnonzero(query.z < np.inf).tolist():
            self._seen[self._tail_key(query, term)] = cuts[term]
        if self.witnesses is not None:
            self.witnesses.check(query, cuts, self.pool)
        self.pool.add(cuts)
        return cuts

    def _known(self, query: Query) -> list[Cuts] | None:
        """The cuts of earlier passes, if every term that is asked for has had this tail before."""
        keys = [self._tail_key(query, term) for term in range(len(self.terms))]
        asked = (query.z < np.inf).tolist()
        if not all(key in self._seen for key, wanted in zip(keys, asked, strict=True) if wanted):
            return None
        nothing = Aggregate(
            np.zeros(len(query.a)), np.zeros((len(query.a), len(query.w))), np.zeros(len(query.a))
        )
        cuts = split(nothing, query, self.slices)
        for cut, key, wanted in zip(cuts, keys, asked, strict=True):
            if wanted:
                cut.table[..., :-2] = self._seen[key].table[..., :-2]
        return cuts

    def _tail_key(self, query: Query, term: int) -> tuple[int, bytes, bytes]:
        """A tail stays the same when a and z are multiplied by one number, but for their last bits."""
        a, z = query.a[self.slices[term]], query.z[term]
        sizes, powers = np.frexp(np.append(a, z) / (a.max() or 1.0))
        return term, query.w.tobytes(), np.ldexp(np.round(sizes * 2.0**44), powers).tobytes()

    def summary(self, w: Floats) -> Summary:
        if w.tobytes() not in self._summaries:
            self.count += 1
            self._summaries[w.tobytes()] = self._oracle.summarise(w)
        return self._summaries[w.tobytes()]


def _check_query(query: Query) -> None:
    """A search that has broken down must not hand its NaN to a pass, which may call a user's function."""
    require_finite("A point that the search proposed", query.w, query.a, query.z[~np.isinf(query.z)])


def _digest(query: Query, *more: np.ndarray) -> str:
    return hashlib.sha256(np.concatenate([query.w, query.a, query.z, *more]).tobytes()).hexdigest()[:32]
