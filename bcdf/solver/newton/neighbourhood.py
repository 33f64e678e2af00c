"""The functions around one evaluated point, from which local models are made.

A piece enters a model in one of two ways. *Smoothed*, each kink is rounded over the radius of the edge, which
gives a slope and a curvature. *Hinged*, the kinks of the edge stay exact, and some curvature may stand for
those beyond it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from bcdf.interruption import check_stop
from bcdf.risk.aggregate import Floats
from bcdf.solver.convex.program import Functions, Region
from bcdf.solver.newton.model import Hinges, LocalModel
from bcdf.solver.newton.pieces import PieceView

_BOX = 100.0  # the longest move of a variable, in its unit or its own size
_MARGIN = 4.0  # a narrowed edge is this many times as wide as the likely step's movement
_FEWEST_EACH = 3  # switches for each variable, in a narrowed edge
_FEW_CELLS = 50_000  # switches times variables, below which narrowing saves no time
_MEMORY = 0.6  # the largest share of a curvature that comes from earlier points


@dataclass(frozen=True)
class Neighbourhood:
    centre: Floats
    region: Region  # where the next point may lie
    functions: Functions
    pieces: Sequence[PieceView]
    _curvatures: dict[int, Floats] = field(default_factory=dict, repr=False)
    _earlier: dict[int, tuple[float, Floats]] = field(default_factory=dict, repr=False)
    _whole_edge: Sequence[PieceView] = field(default=(), repr=False)  # if these pieces are narrowed

    @cached_property
    def free(self) -> NDArray[np.bool_]:
        return self.region.lower < self.region.upper

    @cached_property
    def values(self) -> Floats:
        return self.functions.at(self.centre, np.array([piece.value for piece in self.pieces]))

    def smoothed_values(self, widths: Sequence[float]) -> Floats:
        """The functions, with each piece's kinks rounded over its width."""
        rises = [piece.rise(width) for piece, width in zip(self.pieces, widths, strict=True)]
        return self.values + self.functions.weights @ rises

    def crossing(self, step: Floats) -> Floats:
        """How far a step moves each piece's switches, as a part of its radius."""
        return np.array([piece.movement(step) / piece.radius for piece in self.pieces])

    @property
    def _off_their_bounds(self) -> int:
        return int(
            (np.minimum(self.centre - self.region.lower, self.region.upper - self.centre) > 1e-4).sum()
        )

    @property
    def is_at_a_vertex(self) -> bool:
        """Whether far more switches lie on their kinks than chance puts there, as after an exact finish."""
        pieces = [piece for piece in self.pieces if piece.is_whole and np.isfinite(piece.radius)]
        on_kinks = sum(int((piece.distances < 0.02 * piece.radius).sum()) for piece in pieces)
        return on_kinks > 1.5 * 0.02 * sum(map(len, pieces)) + self._off_their_bounds / 4 + 5

    def narrowed(self, likely: Floats) -> "Neighbourhood":
        """With only the switches that a step like this one could reach, and enough to hold every variable."""
        if sum(piece.slopes.size for piece in self.pieces) < _FEW_CELLS:
            return self
        least = (
            _FEWEST_EACH
            * max(self._off_their_bounds, self.free.sum() / 2)
            / max(sum(map(len, self.pieces)), 1)
        )
        pieces = []
        for piece in self.pieces:
            fewest = max(int(least * len(piece)), 60)
            if fewest < len(piece):
                nearest = np.partition(piece.distances, fewest)[fewest]
                piece = piece.within(max(_MARGIN * piece.movement(likely), nearest, 1e-3 * piece.width))
            pieces.append(piece)
        return replace(self, pieces=pieces, _whole_edge=self.pieces)

    def remember(self, earlier: "Neighbourhood") -> None:
        """Mix in the curvatures of a point nearby, where one edge is too small a sample of them."""
        noise = min(1.0, 12 * self.free.sum() / max(sum(map(len, self.pieces)), 1))
        for number, curvature in earlier._curvatures.items():
            piece = self.pieces[number]
            nearness = np.exp(-3 * piece.movement(self.centre - earlier.centre) / piece.excess)
            self._earlier[number] = _MEMORY * noise**2 * nearness, curvature

    def model(
        self, hinged: NDArray[np.bool_], curved: Floats, damping: float, guarded: float = 1.0
    ) -> LocalModel:
        """In the variables that are free. Each piece keeps the part `curved` of its curvature."""
        region, functions, free = self.region, self.functions, self.free
        columns = slice(None) if free.all() else np.flatnonzero(free)
        pairs = list(zip(self.pieces, hinged, strict=True))
        slopes = np.array([piece.slope if exact else piece.smooth_slope for piece, exact in pairs])
        at, box = region.matrix @ self.centre, _BOX * np.maximum(np.abs(self.centre), 1.0)
        # The centre meets the rows within a tolerance, which a row of fixed variables cannot make up.
        at = np.where(
            region.matrix[:, columns].any(axis=1), at, np.clip(at, region.row_lower, region.row_upper)
        )
        curvatures = None
        if damping or any(piece.bend is not None for piece in self.pieces):
            curvatures = np.zeros((len(functions.offset), free.sum(), free.sum()))
            for function, number in zip(*np.nonzero(functions.weights), strict=True):
                check_stop()
                weight, piece = functions.weights[function, number], self.pieces[number]
                if curved[number] > 1e-4:
                    curvatures[function] += (
                        weight * curved[number] * self._curvature(number)[columns][:, columns]
                    )
                for part, matrix in ((1.0, piece.bend), (guarded, piece.guard)):
                    if matrix is not None:
                        curvatures[function] += weight * part * matrix[columns][:, columns]
        moves = Region(
            np.maximum(region.lower - self.centre, -box)[free],
            np.minimum(region.upper - self.centre, box)[free],
            region.matrix[:, columns],
            region.row_lower - at,
            region.row_upper - at,
        )
        return LocalModel(
            moves,
            self.smoothed_values([0.0 if exact else piece.width for piece, exact in pairs]),
            (functions.linear + functions.weights @ slopes)[:, columns],
            functions.objectives,
            functions.weights,
            self._hinges(np.flatnonzero(hinged), columns),
            curvatures,
            damping,
        )

    def _curvature(self, number: int) -> Floats:
        if number not in self._curvatures:
            curvature = (self._whole_edge or self.pieces)[number].curvature()
            if number in self._earlier:
                share, earlier = self._earlier.pop(number)
                curvature += share * (earlier - curvature)
            self._curvatures[number] = curvature
        return self._curvatures[number]

    def _hinges(self, numbers: NDArray[np.intp], columns: slice | NDArray[np.intp]) -> Hinges:
        pieces = [self.pieces[number] for number in numbers]
        counts = [int(piece.scenario.max(initial=-1)) + 1 for piece in pieces]
        slopes, first = np.empty((sum(map(len, pieces)), self.free.sum())), 0
        scenario, distances = [np.zeros(0, np.int64)], [np.zeros(0)]
        for piece, before in zip(pieces, np.cumsum([0, *counts]), strict=False):
            rows = slopes[first : first + len(piece)]
            np.multiply(piece.slopes[:, columns], piece.probability[:, np.newaxis], rows)
            scenario.append(before + piece.scenario)
            distances.append(piece.distances * piece.probability)
            first += len(piece)
        return Hinges(slopes, np.concatenate(distances), np.concatenate(scenario), np.repeat(numbers, counts))
