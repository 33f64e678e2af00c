"""Variable splitting: the auxiliary variables that make sums of absolute values linear.

This is the incremental, or delta, form of a separable piecewise linear function, as in Dantzig (1963),
"Linear Programming and Extensions". A variable x whose absolute values have the breakpoints b_1 < ... < b_k
becomes a sum of *segments*:

    x = s_0 + s_1 + ... + s_k,   s_0 <= b_1,   0 <= s_j <= b_(j+1) - b_j,   0 <= s_k
    |x - b_j| = (s_j + ... + s_k) + (b_j - s_0 - ... - s_(j-1))

That is linear, and needs bounds but no new constraint. It is exact when the segments fill in order, and too
large otherwise, which can never help a convex problem. The absolute value of a combination of variables first
gets a variable of its own, which an equality ties to it. So does that of a variable under a discrete rule,
which must stay in one piece.

Ours is to apply it inside outcomes: every segment multiplies its variable's column, and no data is copied.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from bcdf.limits import check_size
from bcdf.risk.aggregate import Floats
from bcdf.risk.inputs.data import Ints
from bcdf.risk.outcomes.outcome import Outcome, Variables
from bcdf.risk.outcomes.pieces import AbsoluteValues, Component, Piece, Product, Tangent, is_absolute
from bcdf.solver.problem import LinearConstraints

AUXILIARY = "the definition of an extra variable"  # the name of its bounds and constraints


@dataclass(frozen=True)
class _Breakpoints:
    """`constant + weights @ abs(x[variables] - points)`, where x is the decision and the combinations."""

    variables: Ints
    points: Floats
    weights: Floats
    constant: float


class Splitting:
    """The solver's variables v: the user's, the combinations, the new segments, and the epigraph variables.

    The last are for limits on sums, as `terms` describes. They are free, and are in no linear constraint.
    """

    def __init__(
        self,
        constraints: LinearConstraints,
        sums: Iterable[Tangent],
        epigraph_count: int,
        is_discrete: NDArray[np.bool_],
    ) -> None:
        self._is_discrete = is_discrete
        self._constraints, self._original_count = constraints, len(constraints.lower)
        self._combinations: dict[bytes, int] = {}
        self._breakpoints = {tangent: self._breakpoints_of(tangent) for tangent in sums}
        self._matrix = np.frombuffer(b"".join(self._combinations)).reshape(-1, self._original_count)
        free = np.full(len(self._matrix), np.inf)
        self._lower, self._upper = np.append(constraints.lower, -free), np.append(constraints.upper, free)
        whole = len(self._lower)

        # A breakpoint that the bounds keep a variable from crossing needs no segment.
        pairs = np.hstack([np.zeros((2, 0)), *([k.variables, k.points] for k in self._breakpoints.values())])
        owners = pairs[0].astype(np.intp)
        inside = (self._lower[owners] < pairs[1]) & (pairs[1] < self._upper[owners])
        split, points = np.unique(pairs[:, inside], axis=1)
        self._owners = np.append(np.arange(whole), split.astype(np.intp))  # of each segment
        self._starts = np.append(np.full(whole, -np.inf), points)
        self.first_epigraph, self.count = len(self._owners), len(self._owners) + epigraph_count
        check_size("extra variables", self.count - self._original_count, "The absolute values of the problem")

        # Each variable's segments from the lowest up, as a row that is padded with -1.
        ranks = np.append(np.zeros(whole, np.intp), np.arange(len(split)) - np.searchsorted(split, split) + 1)
        table = np.full((whole, ranks.max() + 2), -1)
        table[self._owners, ranks] = np.arange(self.first_epigraph)
        following = table[self._owners, ranks + 1]
        self._segments, self._is_last = table[:, :-1], following < 0
        self._ends = np.where(self._is_last, self._upper[self._owners], self._starts[following])

    def _breakpoints_of(self, tangent: Tangent) -> _Breakpoints:
        function = tangent.of.function
        assert isinstance(function, AbsoluteValues)
        columns, size = np.array(tangent.variables)[function.columns], len(function.centres)
        entries = np.bincount(function.rows, minlength=size)
        variables, factors = np.zeros(size, np.intp), np.ones(size)
        variables[function.rows], factors[function.rows] = columns, function.coefficients
        points, bounds = function.centres / factors, self._constraints
        is_crossed = (bounds.lower[variables] < points) & (points < bounds.upper[variables])
        for row in np.flatnonzero(
            (entries > 1) | ((entries == 1) & is_crossed & self._is_discrete[variables])
        ):
            own, combination = function.rows == row, np.zeros(self._original_count)
            factors[row] = np.abs(function.coefficients[own]).max()  # so that it has the variables' units
            combination[columns[own]] = function.coefficients[own] / factors[row]
            number = self._combinations.setdefault(combination.tobytes(), len(self._combinations))
            variables[row] = self._original_count + number
        varies = (entries > 0) & (function.weights > 0)
        return _Breakpoints(
            variables[varies],
            (function.centres / factors)[varies] + 0.0,
            (function.weights * np.abs(factors))[varies],
            float(function.weights[entries == 0] @ np.abs(function.centres[entries == 0])),
        )

    def decision(self, v: Floats) -> Floats:
        """The user's variables."""
        w = np.bincount(self._owners, v[: self.first_epigraph])[: self._original_count]
        return np.clip(w, self._constraints.lower, self._constraints.upper)

    def split(self, w: Floats) -> Floats:
        """The segments of a decision, filled in order, with the epigraph variables at 0."""
        x = np.append(w, self._matrix @ np.asarray(w))[self._owners]
        reached = np.clip(x, self._starts, np.where(self._is_last, np.inf, self._ends))
        return self._padded(reached - self._origins)

    def cost(self, row: Floats) -> Floats:
        """The coefficients on v of `row @ w`."""
        return self._padded(np.append(row, np.zeros(len(self._matrix)))[self._owners])

    def constraints(self) -> LinearConstraints:
        """The user's linear constraints on v, and then those that define the combinations."""
        given, combinations = self._constraints, len(self._matrix)
        unused = np.zeros((len(given.matrix), combinations))
        rows = np.block([[given.matrix, unused], [self._matrix, -np.eye(combinations)]])
        unbounded = np.full(self.count - self.first_epigraph, np.inf)
        upper_names = [
            given.upper_names[owner] if is_last and owner < self._original_count else AUXILIARY
            for owner, is_last in zip(self._owners, self._is_last, strict=True)
        ]
        return LinearConstraints(
            np.concatenate([self._lower, np.zeros(self.first_epigraph - len(self._lower)), -unbounded]),
            np.append(self._ends - self._origins, unbounded),
            np.pad(rows[:, self._owners], ((0, 0), (0, len(unbounded)))),
            np.append(given.row_lower, np.zeros(combinations)),
            np.append(given.row_upper, np.zeros(combinations)),
            (*given.row_names, *[AUXILIARY] * combinations),
            (*given.lower_names, *[AUXILIARY] * (self.count - self._original_count)),
            (*upper_names, *[AUXILIARY] * len(unbounded)),
        )

    def outcome(self, outcome: Outcome) -> Outcome:
        """The same outcome as a function of v, in which its sums of absolute values are linear."""
        components = []
        for component in outcome.components:
            pieces = tuple(map(self._piece, component.pieces))
            affine = len(pieces) == 1 and not any(isinstance(p.data, Tangent) for p in pieces[0].products)
            components.append(Component(pieces, "affine" if affine else component.curvature))
        return Outcome(components, outcome.labels, Variables(self.count), outcome.scenarios)

    @property
    def _origins(self) -> Floats:
        """What each segment is measured from: its breakpoint, or 0 for a variable's first."""
        return np.where(np.isfinite(self._starts), self._starts, 0.0)

    def _padded(self, values: Floats) -> Floats:
        return np.append(values, np.zeros(self.count - self.first_epigraph))

    def _piece(self, piece: Piece) -> Piece:
        products, slope, offset = list[Product](), self.cost(piece.slope), piece.offset
        for product in piece.products:
            if not is_absolute(product):
                products += self._products(product)
            elif product.variables is not None:  # its other product is the constant of the same tangent
                assert isinstance(product.data, Tangent)
                row, constant = self._linear(self._breakpoints[product.data])
                slope, offset = slope + product.factor * row, offset + product.factor * constant
        return Piece(tuple(products), slope, offset)

    def _products(self, product: Product) -> list[Product]:
        """The same columns of data, for each variable's first segment, then for its second, and so on."""
        if isinstance(product.data, Tangent):
            segments = self._segments[np.array(product.data.variables, dtype=np.intp)]
            if segments.shape[1] > 1:
                arguments = tuple(map(tuple, segments.tolist()))
                product = replace(product, data=replace(product.data, variables=arguments))
        if product.variables is None:
            return [product]
        return [
            replace(product, columns=product.columns[layer >= 0], variables=layer[layer >= 0])
            for layer in self._segments[product.variables].T
            if (layer >= 0).any()
        ]

    def _linear(self, breakpoints: _Breakpoints) -> tuple[Floats, float]:
        """The slope and the constant of a sum of absolute values."""
        segments = self._segments[breakpoints.variables]
        always_above = breakpoints.points <= self._lower[breakpoints.variables]
        above = always_above[:, np.newaxis] | (self._starts[segments] >= breakpoints.points[:, np.newaxis])
        signed = np.where(above, 1.0, -1.0) * breakpoints.weights[:, np.newaxis]
        slope = np.bincount(segments[segments >= 0], signed[segments >= 0], self.count)
        offsets = np.where(always_above, -breakpoints.points, breakpoints.points)
        return slope.astype(np.float64), float(breakpoints.constant + breakpoints.weights @ offsets)
