"""Linear programs with a row or a column for each scenario: formulations that share nothing with bcdf."""

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

_TIGHT = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}


def probabilities_of(X, p=None):
    return np.full(len(X), 1 / len(X)) if p is None else np.asarray(p)


def dual_buffered(X, x, p=None):
    """Proposition 2.2: the largest E[W] with E[(X_i - x_i) W] <= 0 and 0 <= W <= 1. None if unsolved."""
    weights = probabilities_of(X, p) * len(X)
    found = linprog(
        -weights,
        A_ub=((X - x) * weights[:, None]).T,
        b_ub=np.zeros(X.shape[1]),
        bounds=(0, 1),
        options=_TIGHT,
    )
    return -found.fun / len(X) if found.success else None


def dual_reduced(X, x, p=None):
    """Proposition 2.5: 1 less the largest sum of E[W_i] with E[(X_i - x_i) W_i] >= 0 and sum W_i <= 1."""
    (rows, size), weights = X.shape, probabilities_of(X, p) * len(X)
    means = sparse.block_diag([sparse.coo_array([(x[i] - X[:, i]) * weights]) for i in range(size)])
    shared = sparse.hstack([sparse.eye(rows)] * size)
    ends = np.append(np.zeros(size), np.ones(rows))
    found = linprog(-np.tile(weights, size), A_ub=sparse.vstack([means, shared]), b_ub=ends, options=_TIGHT)
    return 1 + found.fun / rows


def loss_pieces(slopes, constants, a, form):
    """g(a, w) as a maximum of pieces (slopes, constants), from slopes (scenarios, components, variables)."""
    if form == "sum":
        return [(np.einsum("i,sik->sk", a, slopes), constants @ a)]
    return [(a[i] * slopes[:, i], a[i] * constants[:, i]) for i in range(len(a))]


def least_bpoe_on_simplex(pieces, p=None):
    """The least bPOE at 0 of a maximum of pieces on the simplex: the least E[g(v) + 1]+ over v >= 0."""
    rows, count = pieces[0][0].shape
    matrix = sparse.vstack([sparse.hstack([A + b[:, None], -sparse.eye(rows)]) for A, b in pieces])
    cost = np.append(np.zeros(count), probabilities_of(pieces[0][0], p))
    return linprog(cost, A_ub=matrix, b_ub=-np.ones(matrix.shape[0])).fun


def superquantile_program(cost, risks, bounds, budget=None, p=None):
    """The least of `cost @ w` plus the weighted superquantiles, under the limits on the others.

    Each risk is (pieces, tail, weight, limit). Its columns are z and an excess for each scenario.
    """
    count, widths = len(cost), [1 + len(pieces[0][0]) for pieces, *_ in risks]
    objective, ranges, rows, ends = [cost], [bounds] * count, [], []
    for number, (pieces, tail, weight, limit) in enumerate(risks):
        size = widths[number] - 1
        value = np.append(1.0, probabilities_of(pieces[0][0], p) / tail)
        own = [(A, -sparse.hstack([np.ones((size, 1)), sparse.eye(size)]), -b) for A, b in pieces]
        if limit is not None:
            own.append((np.zeros((1, count)), value[None], [limit]))
        for left, middle, end in own:
            blocks = [middle if j == number else (len(left), width) for j, width in enumerate(widths)]
            rows.append(sparse.hstack([sparse.csr_array(block) for block in (left, *blocks)]))
            ends.append(end)
        objective.append(weight * value)
        ranges += [(None, None)] + [(0, None)] * size
    total = (
        {}
        if budget is None
        else {"A_eq": [np.append(np.ones(count), np.zeros(sum(widths)))], "b_eq": [budget]}
    )
    return linprog(
        np.concatenate(objective), A_ub=sparse.vstack(rows), b_ub=np.concatenate(ends), bounds=ranges, **total
    )


class Program:
    """A linear program that is written column by column, with the textbook rows for each convex function.

    A linear function is a dict from column to coefficient, with its constant under None.
    """

    def __init__(self, lower, upper):
        self.bounds, self._rows, self._ends = list(zip(lower, upper, strict=True)), [], []

    def column(self, lower=-np.inf):
        self.bounds.append((lower, np.inf))
        return {len(self.bounds) - 1: 1.0}

    def limit(self, function, lower=-np.inf, upper=np.inf):
        for sign, end in ((1, upper), (-1, lower)):
            if np.isfinite(end):
                self._rows.append({j: sign * c for j, c in function.items() if j is not None})
                self._ends.append(sign * (end - function.get(None, 0.0)))

    def above(self, *functions):
        """A column that is at least each of the functions."""
        top = self.column()
        for function in functions:
            self.limit(mix((1, function), (-1, top)), upper=0)
        return top

    def absolute_sum(self, matrix, around=0.0, weights=1.0):
        rows = zip(matrix, *(np.broadcast_to(part, len(matrix)) for part in (around, weights)), strict=True)
        return mix(*((weight, self.above(line(a, -c), line(-a, c))) for a, c, weight in rows))

    def superquantile(self, losses, alpha, constant=0.0, p=None):
        z, constants = self.column(), np.broadcast_to(constant, len(losses))
        excesses = [
            self.above({}, mix((1, line(a, c)), (-1, z))) for a, c in zip(losses, constants, strict=True)
        ]
        return mix((1, z), *zip(probabilities_of(losses, p) / (1 - alpha), excesses, strict=True))

    def least(self, objective):
        matrix = sparse.lil_array((len(self._rows), len(self.bounds)))
        for i, row in enumerate(self._rows):
            matrix[i, list(row)] = list(row.values())
        cost = [objective.get(j, 0.0) for j in range(len(self.bounds))]
        found = linprog(cost, A_ub=matrix, b_ub=self._ends, bounds=self.bounds, options=_TIGHT)
        assert found.success
        return found.fun + objective.get(None, 0.0)


def line(slope, constant=0.0):
    return {j: c for j, c in enumerate(slope) if c} | {None: constant}


def mix(*pairs):
    """The sum of the (weight, function) pairs."""
    total = {}
    for weight, function in pairs:
        for j, c in function.items():
            total[j] = total.get(j, 0.0) + weight * c
    return total


def on_budget(count, lower=-1.0, upper=np.inf):
    """Weights that sum to 1."""
    program = Program([lower] * count, [upper] * count)
    program.limit(line(np.ones(count)), 1, 1)
    return program


def market(rows, count, seed=4):
    """Synthetic returns with one common factor."""
    rng = np.random.default_rng(seed)
    means, common = rng.uniform(0, 0.002, count), 0.01 * rng.normal(size=(rows, 1))
    return means + common * rng.uniform(0.3, 1.7, count) + 0.006 * rng.normal(size=(rows, count))


def tail_mean(losses, alpha, p=None):
    """A superquantile by sorting."""
    rank = np.argsort(-losses)
    inside = np.diff(np.minimum(np.cumsum(probabilities_of(losses, p)[rank]), 1 - alpha), prepend=0)
    return inside @ losses[rank] / (1 - alpha)
