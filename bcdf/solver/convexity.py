"""A check on users' own functions: no cut may cut off a point that was evaluated."""

from collections.abc import Sequence

import numpy as np

from bcdf.errors import NonConvexError
from bcdf.risk.aggregate import Floats, Query
from bcdf.solver.cuts import CutPool, Cuts
from bcdf.solver.problem import Term

_TOLERANCE = 1e-6  # of the size of what is summed, so that a function in float32 passes
_POINTS_KEPT = 300  # the latest of each term. Each new cut is tested against them all


class ConvexityCheck:
    """For each term, rows of (w, a, z, H) at which it was evaluated."""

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
