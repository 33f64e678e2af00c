"""What an outcome is made of: each component is the maximum or minimum of affine pieces."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from bcdf.risk.aggregate import Floats
from bcdf.risk.inputs.data import Data, Ints

Curvature = Literal["affine", "convex", "concave"]
OPPOSITE: dict[Curvature, Curvature] = {"affine": "affine", "convex": "concave", "concave": "convex"}


@dataclass(frozen=True, eq=False)
class UserFunction:
    function: Callable[..., Any]
    data: tuple[Data, ...]
    size: int  # components


@dataclass(frozen=True)
class Tangent:
    """A user's function, linearised at the query. The slopes and constants then serve as data."""

    of: UserFunction
    # Where its arguments stand in the decision. An argument that is the sum of several variables has a tuple
    # of their positions, which -1 pads to one length.
    variables: tuple[Any, ...]


@dataclass(frozen=True, eq=False)
class Product:
    """`factor * data[:, columns] @ w[variables]`, or with no variables, `factor * data[:, columns[0]]`."""

    data: Data | Tangent
    columns: Ints
    variables: Ints | None
    factor: float = 1.0

    def renumbered(self, position: Ints) -> "Product":
        data = self.data
        if isinstance(data, Tangent):
            data = replace(data, variables=tuple(position[list(data.variables)].tolist()))
        variables = None if self.variables is None else position[self.variables]
        return replace(self, data=data, variables=variables)


@dataclass(frozen=True, eq=False)
class Piece:
    """The sum of the products, plus `slope @ w + offset`, which is the same in every scenario."""

    products: tuple[Product, ...]
    slope: Floats
    offset: float = 0.0

    def __add__(self, other: "Piece") -> "Piece":
        return Piece(self.products + other.products, self.slope + other.slope, self.offset + other.offset)

    def scaled(self, factor: float) -> "Piece":
        products = tuple(replace(product, factor=factor * product.factor) for product in self.products)
        return Piece(products, factor * self.slope, factor * self.offset)

    def renumbered(self, position: Ints, variable_count: int) -> "Piece":
        """The same piece in a decision where variable j stands at `position[j]`."""
        slope = np.zeros(variable_count)
        slope[position] = self.slope
        return Piece(tuple(product.renumbered(position) for product in self.products), slope, self.offset)


def tangent_piece(tangent: Tangent, component: int) -> Piece:
    """One component of a function whose arguments are all the variables."""
    count = len(tangent.variables)
    slopes = Product(tangent, np.arange(component * count, (component + 1) * count), np.arange(count))
    constant = Product(tangent, np.array([component]), None)
    return Piece((slopes, constant) if count else (constant,), np.zeros(count))


Summand = tuple[Piece, ...]  # their maximum in a convex component, and their minimum in a concave one


class Component:
    """The maximum of the pieces if it is convex, and their minimum if it is concave.

    It is also the sum of its `summands`, of which the pieces are the product.
    """

    def __init__(
        self, pieces: Summand, curvature: Curvature = "affine", summands: tuple[Summand, ...] | None = None
    ) -> None:
        self.pieces, self.curvature, self.summands = pieces, curvature, summands or (pieces,)

    def mapped(self, change: Callable[[Piece], Piece], flips: bool = False) -> "Component":
        """After a linear `change` of each piece, which `flips` if it swaps maxima and minima."""
        summands = tuple(tuple(map(change, summand)) for summand in self.summands)
        pieces = tuple(map(change, self.pieces)) if len(summands) > 1 else summands[0]
        return Component(pieces, OPPOSITE[self.curvature] if flips else self.curvature, summands)

    def scaled(self, factor: float) -> "Component":
        return self.mapped(lambda piece: piece.scaled(factor), flips=factor < 0)

    def shifted(self, offset: float) -> "Component":
        pieces = tuple(replace(piece, offset=piece.offset + offset) for piece in self.pieces)
        return Component(pieces, self.curvature)


@dataclass(frozen=True, eq=False)
class AbsoluteValues:
    """`weights @ abs(matrix @ w - centres)`, where the matrix is given by its entries that are not 0.

    Gross exposure and turnover are such sums. It is called like a user's function with no data, so any pass
    can evaluate it. The solver never meets it: the library first makes it linear, in more variables.
    """

    rows: Ints  # (entries,)
    columns: Ints
    coefficients: Floats
    centres: Floats  # (rows,)
    weights: Floats  # not negative

    def __call__(self, w: Floats) -> tuple[float, Floats]:
        inner = np.bincount(self.rows, self.coefficients * w[self.columns], len(self.centres)) - self.centres
        signed = self.weights * np.sign(inner)
        slope = np.bincount(self.columns, self.coefficients * signed[self.rows], len(w))
        return float(signed @ inner), slope.astype(np.float64)


def is_absolute(product: Product) -> bool:
    return isinstance(product.data, Tangent) and isinstance(product.data.of.function, AbsoluteValues)
