"""Linear programs with a row or a column for each scenario: formulations that share nothing with bcdf."""

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

_TIGHT = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}


def probabilities_of(X, p=None):
    return np.full(len(X), 1 / len(X)) if p is None else np.asarray(p)


def dual_buffered(X, x, p=None):
    """Proposition 2.2: the largest E[W] with E[(X_i - x_i) W] <= 0 and 0 <= W <= 1."""
    weights = probabilities_of(X, p) * len(X)
    found = linprog(
        -weights,
        A_ub=((X - x) * weights[:, None]).T,
        b_ub=np.zeros(X.shape[1]),
        bounds=(0, 1),
        options=_TIGHT,
    )
    return -found.fun / len(X)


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
