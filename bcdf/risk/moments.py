"""The mean and the standard deviation of an affine outcome, as functions of the decision with no data.

For the outcome c . (w, 1), where c is random, the mean is E[c] . (w, 1), and the standard deviation is the
second-order cone function |R (w, 1)|, where R'R is the covariance of c. R comes from a tall-skinny QR
factorisation of the centred data, chunk by chunk: Demmel, Grigori, Hoemmen and Langou (2012),
"Communication-optimal parallel and sequential QR and LU factorizations".
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bcdf.engine.base import Engine
from bcdf.risk.aggregate import Floats
from bcdf.risk.inputs.data import Data, Ints
from bcdf.risk.outcomes.outcome import Outcome
from bcdf.risk.passes.chunks import DataChunk, DataLayout, Selection, Weights

_ROUNDING = 1e-14  # a mean or a deviation this small, beside the mean of the absolute values, is 0


@dataclass(frozen=True, eq=False)
class Deviation:
    """The length of `factor @ [*w[used], 1]`, called like a user's function with no data.

    `factor.T @ factor` is the covariance. Its root keeps a deviation near 0 exact, as in a perfect hedge.
    """

    factor: Floats
    used: Ints

    def __call__(self, w: Floats) -> tuple[float, Floats]:
        image = self.factor @ np.append(w[self.used], 1.0)
        length, slope = float(np.linalg.norm(image)), np.zeros(len(w))
        if length > 0:
            slope[self.used] = (image / length @ self.factor)[:-1]
        return length, slope

    def hessian_roots(self, w: Floats) -> tuple[Floats, Floats]:
        """As `HasHessian` asks. With the second, the quadratic majorises the deviation."""
        image = self.factor @ np.append(w[self.used], 1.0)
        length, roots = np.linalg.norm(image), np.zeros((len(image) + 1, len(w)))
        if length > 0:
            slope = image @ self.factor / length
            orthogonal = self.factor - np.outer(image / length, slope)
            roots[:, self.used] = np.vstack([orthogonal, slope])[:, :-1] / np.sqrt(length)
        return roots[:-1], roots[-1:]


@dataclass(frozen=True)
class _Coefficients:
    """Reads each scenario's coefficients of the variables in use, and then its constant, from a chunk."""

    parts: Sequence[tuple[Selection, Ints, Ints, float]]  # data, its columns, where they go, and a factor
    width: int
    weights: Weights

    def of(self, chunk: DataChunk) -> tuple[Floats, Floats]:
        """The coefficients, and the scenarios' probabilities."""
        table = np.zeros((self.width, chunk.rows))
        for selection, columns, targets, factor in self.parts:
            block = selection.of(chunk)
            for column, target in zip(columns, targets, strict=True):
                table[target] += factor * block[:, column].astype(np.float64)
        weights = self.weights.of(chunk)
        return table.T, (weights if len(weights) else np.ones(chunk.rows)) / self.weights.total


def _sums(chunk: DataChunk, coefficients: _Coefficients) -> Floats:
    table, probabilities = coefficients.of(chunk)
    return np.array([probabilities @ table, probabilities @ np.abs(table)])


def _triangle(chunk: DataChunk, coefficients: _Coefficients, mean: Floats) -> Floats:
    """A first column of ones takes up the rounding error of the mean, which would pass for a deviation."""
    table, probabilities = coefficients.of(chunk)
    centred = np.column_stack([np.ones(len(table)), table - mean])
    return _upper_triangle(np.sqrt(probabilities)[:, np.newaxis] * centred)


def _join_triangles(first: Floats, second: Floats) -> Floats:
    return _upper_triangle(np.vstack([first, second]))


def _upper_triangle(matrix: Floats) -> Floats:
    """The R of a QR factorisation: no more rows than columns, and the same `R.T @ R` as the matrix."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))


class AffineMoments:
    """Of an affine outcome of one component. The mean takes one pass, and the deviation one more."""

    def __init__(self, outcome: Outcome, engine: Engine) -> None:
        ((self._piece,),) = (component.pieces for component in outcome.components)
        products = self._piece.products
        index, given = outcome.scenarios.index, outcome.scenarios.probabilities
        aligned = {p.data: p.data.aligned(index) for p in products if isinstance(p.data, Data)}
        probabilities = given.aligned(index) if given else None
        layout = DataLayout([*aligned.values(), *([probabilities] if probabilities else [])])

        varying = [product.variables for product in products if product.variables is not None]
        self._used = np.unique(np.concatenate([np.zeros(0, np.intp), *varying]))
        parts = []
        for product in products:
            assert isinstance(product.data, Data)
            variables, constant = product.variables, np.array([len(self._used)])
            targets = constant if variables is None else np.searchsorted(self._used, variables)
            parts.append((layout.select(aligned[product.data]), product.columns, targets, product.factor))
        self._coefficients = _Coefficients(parts, len(self._used) + 1, layout.weights(probabilities, engine))
        self._engine, self._source = engine, layout.source
        mean, self._size = engine.reduce(self._source, _sums, self._coefficients)
        self._mean = np.where(np.abs(mean) > _ROUNDING * self._size, mean, 0.0)

    def mean(self) -> tuple[Floats, float]:
        """The slope and the constant of the mean."""
        slope = self._piece.slope.copy()
        slope[self._used] += self._mean[:-1]
        return slope, self._piece.offset + float(self._mean[-1])

    def deviation(self) -> Deviation:
        factor = self._engine.reduce(
            self._source, _triangle, self._coefficients, self._mean, combine=_join_triangles
        )
        factor = factor[1:, 1:]
        varies = np.linalg.norm(factor, axis=0) > _ROUNDING * self._size
        return Deviation(factor * varies, self._used)
