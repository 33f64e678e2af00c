"""The sizes of the variables as far as the rules show them, whatever the units of variables and rows.

The coefficients show how variables compare with each other. The sides show how large they all are, but a
side may be a rounding error in place of 0, or a far bound that nothing reaches. So the size comes from the
side that forces the largest move. A side that only allows a move counts where none forces one.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import cg

from bcdf.risk.aggregate import Floats
from bcdf.solver.problem import LinearConstraints

_FAINT = 1e-10  # a coefficient that is this small a part of its row's largest may be a rounding error
_PLAIN = 1e-5
_DWARFS = 1e3
_OUTLIER = 3.0  # in logarithms: a coefficient this far below the balance of the others counts for less


@dataclass(frozen=True)
class Balance:
    """Variables that share rows form a group. Its `shape` makes each row's terms about equal in size."""

    rules: LinearConstraints
    row: NDArray[np.intp]  # these three list the coefficients that are not 0
    column: NDArray[np.intp]
    entry: Floats  # without its sign
    group: NDArray[np.intp]  # of each variable
    row_group: NDArray[np.intp]
    shape: Floats

    @classmethod
    def of(cls, rules: LinearConstraints) -> "Balance":
        row, column = np.nonzero(rules.matrix)
        entry, (rows, count) = np.abs(rules.matrix[row, column]), rules.matrix.shape
        if not len(entry):
            return cls(rules, row, column, entry, np.arange(count), np.full(rows, count), np.ones(count))
        # Faint coefficients are rounding errors if they stand apart. Among all sizes, they are just units.
        share = entry / _largest(row, entry, rows)[row]
        clear = (share > _FAINT) | ((share > _FAINT) & (share < _PLAIN)).any()
        links = sparse.csr_array((entry[clear], (column[clear], count + row[clear])), (count + rows,) * 2)
        groups = connected_components(links, directed=False)[1]
        logs = _balanced_logs(column[clear], count + row[clear], np.log(entry[clear]), count + rows)[:count]
        group = groups[:count]
        logs -= np.bincount(group, logs)[group] / np.bincount(group)[group]
        return cls(rules, row, column, entry, group, groups[count:], np.exp(np.clip(logs, -200, 200)))

    @property
    def origin(self) -> Floats:
        """The decision nearest to 0 within the bounds."""
        return np.clip(0.0, self.rules.lower, self.rules.upper)

    @property
    def in_rows(self) -> NDArray[np.bool_]:
        return np.bincount(self.column, minlength=len(self.shape)) > 0

    @property
    def span(self) -> Floats:
        """How far its own bounds let each variable go from the origin. Infinite for a fixed one too."""
        span = np.maximum(self.rules.upper - self.origin, self.origin - self.rules.lower)
        return np.where(span > 0, span, np.inf)

    def forced(self) -> Floats:
        """The sizes at which each group can meet the rows that the origin breaks, or 0 if it breaks none."""
        at = self.rules.matrix @ self.origin
        missed = np.maximum(np.maximum(self.rules.row_lower - at, at - self.rules.row_upper), 0.0)
        missed[missed < 1e-14 * (np.abs(self.rules.matrix) @ np.abs(self.origin))] = 0.0
        return self.shape * self._by_group(self._levels(missed), self.row_group)

    def allowed(self) -> Floats:
        """The sizes at which each group first meets a bound or a side, or infinity."""
        rules, at = self.rules, self.rules.matrix @ self.origin
        sides = _farther(at - rules.row_lower, rules.row_upper - at)
        bounds = _farther(self.origin - rules.lower, rules.upper - self.origin)
        with np.errstate(divide="ignore"):
            levels = np.append(self._levels(sides), bounds / self.shape)
            inverse = np.where(levels > 0, 1 / levels, 0.0)
            return self.shape / self._by_group(inverse, np.append(self.row_group, self.group))

    def at_least(self, sizes: Floats) -> Floats:
        """The smallest sizes of the groups' shape that are nowhere below these."""
        return self.shape * self._by_group(sizes / self.shape, self.group)

    def at_most(self, sizes: Floats) -> Floats:
        """The largest sizes of the groups' shape that are nowhere above these."""
        with np.errstate(divide="ignore"):
            return self.shape / self._by_group(self.shape / sizes, self.group)

    def completed(self, sizes: Floats) -> Floats:
        """Give a size to each group that has none (infinity), from rows that it shares with one that has."""
        while np.isinf(sizes).any():
            known = np.where(np.isinf(sizes), 0.0, sizes)
            rows = _largest(self.row, self.entry * known[self.column], len(self.row_group))[self.row]
            asked = np.full(len(sizes), np.inf)
            np.minimum.at(asked, self.column[rows > 0], (rows / self.entry)[rows > 0])
            found = np.where(np.isinf(sizes), self.at_most(asked), sizes)
            if np.array_equal(found, sizes):
                break
            sizes = found
        return sizes

    def sizes(self) -> Floats:
        """The best guess from the rules alone."""
        forced = self.forced()
        sizes = self.completed(np.where(forced > 0, forced, np.inf))
        sizes = self.completed(np.where(np.isinf(sizes), self.allowed(), sizes))
        while np.isinf(sizes).any():  # nothing gives these a size, so only their proportions are known
            alone = ~np.isin(self.group, self.group[self.column])
            chosen = np.isinf(sizes) & (alone | (self.group == self.group[np.isinf(sizes).argmax()]))
            sizes = self.completed(np.where(chosen, self.shape, sizes))
        return sizes

    def lifted(self, sizes: Floats, most: Floats) -> Floats:
        """Raise each size whose term is dwarfed in every one of its rows, but not above `most`."""
        for _ in range(20):
            rows = _largest(self.row, self.entry * sizes[self.column], len(self.row_group))
            seen = np.where(self.in_rows, most, 0.0)
            np.minimum.at(seen, self.column, rows[self.row] / self.entry)
            if not (seen > 2 * _DWARFS * sizes).any():
                break
            sizes = np.where(seen > 2 * _DWARFS * sizes, seen / 2, sizes)
        return sizes

    def evened(self, sizes: Floats, w: Floats) -> Floats:
        """Cut back each size whose term dwarfs all else in a row: the other terms, and the slack at `w`.

        The solver's tolerance is a part of a row's largest term, so such a size would hide that row.
        """
        rules, row, count = self.rules, self.row, len(self.row_group)
        at = rules.matrix @ w
        slack = _farther(np.abs(at - rules.row_lower), np.abs(rules.row_upper - at))
        shared = np.bincount(row, minlength=count)[row] > 1
        for _ in range(20):
            terms = self.entry * sizes[self.column]
            is_top = terms == _largest(row, terms, count)[row]
            alone = is_top & (np.bincount(row, is_top, count)[row] == 1) & shared
            rest = np.maximum(_largest(row, terms * ~is_top, count), slack)[row]
            dwarfs = alone & (terms > _DWARFS * rest) & (rest > 0)
            if not dwarfs.any():
                break
            sizes = sizes.copy()
            np.minimum.at(sizes, self.column[dwarfs], (10 * rest / self.entry)[dwarfs])
        return sizes

    def _levels(self, amounts: Floats) -> Floats:
        """The multiple of its group's shape at which each row's largest term equals its amount."""
        own = self.group[self.column] == self.row_group[self.row]
        terms = _largest(self.row[own], (self.entry * self.shape[self.column])[own], len(amounts))
        return np.divide(amounts, terms, out=np.zeros(len(amounts)), where=terms > 0)

    def _by_group(self, values: Floats, groups: NDArray[np.intp]) -> Floats:
        """For each variable, the largest of the values that belong to its group."""
        return _largest(groups, values, len(self.group) + len(self.row_group) + 1)[self.group]


def _largest(places: NDArray[np.intp], values: Floats, count: int) -> Floats:
    largest = np.zeros(count)
    np.maximum.at(largest, places, values)
    return largest


def _farther(below: Floats, above: Floats) -> Floats:
    """The larger of two distances, leaving out an infinite one."""
    return np.maximum(np.where(np.isinf(below), 0.0, below), np.where(np.isinf(above), 0.0, above))


def _balanced_logs(column: NDArray[np.intp], row: NDArray[np.intp], logs: Floats, count: int) -> Floats:
    """The x with `logs + x[column]` nearest to `x[row]`, by least squares (Curtis and Reid, 1972).

    Columns and rows are numbered in one sequence. Coefficients far below the rest are then weighted down.
    """
    lines = np.arange(len(logs))
    signs = sparse.csr_array(
        (np.repeat([1.0, -1.0], len(logs)), (np.append(lines, lines), np.append(column, row))),
        (len(logs), count),
    )
    x, weights = np.zeros(count), np.ones(len(logs))
    for _ in range(6):
        weighted = signs.T * weights
        normal = sparse.csr_array(weighted @ signs)
        inverse = sparse.diags_array(1 / np.maximum(normal.diagonal(), 1e-9))
        x = cg(normal, -(weighted @ logs), x, rtol=0.0, atol=1e-7, maxiter=2 * count + 20, M=inverse)[0]
        misfit = logs + x[column] - x[row]
        if misfit.max() < _OUTLIER:
            break
        weights = np.maximum(-misfit / _OUTLIER, 1.0) ** -3
    return x
