"""Seeded small problems with discrete rules, and their optima by one MILP or by enumeration.

The references have a row for each scenario, and use nothing of bcdf.
"""

import itertools
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, linprog, milp

import bcdf

KINDS = ("names", "positions", "long-short", "lots", "build", "stock", "probability", "joint limit", "joint")


@dataclass(frozen=True)
class Case:
    """Minimise cost @ w plus a risk of the loss, or keep that risk under `limit`."""

    kind: str
    slopes: np.ndarray  # (components, scenarios, variables), of the losses
    offsets: np.ndarray
    cost: np.ndarray
    risk: str  # "cvar", "bpoe", "bcdf" or "rcdf". The last three are of the losses reaching 0
    tail: float
    limit: float | None
    lower: np.ndarray
    upper: np.ndarray
    codes: np.ndarray
    rows: list = field(default_factory=list)  # (coefficients, lower, upper)
    counts: list = field(default_factory=list)  # (positions, most)
    turnover: tuple | None = None  # (held, most)

    @property
    def is_convex(self):
        return len(self.slopes) == 1

    def solve(self, units=1.0, money=1.0, **options):
        """A continuous variable is stated in `units`, and the objective in `money`."""
        unit = np.where(self.codes % 2, 1.0, units)
        losses = [
            bcdf.Affine(a / unit * money, b * money) for a, b in zip(self.slopes, self.offsets, strict=True)
        ]
        if self.risk == "cvar":
            risk, limit = bcdf.Superquantile(losses[0], 1 - self.tail), (self.limit or 0.0) * money
        elif self.risk == "bpoe":
            risk, limit = bcdf.BPOE(losses[0], 0.0), self.limit
        elif self.risk == "bcdf":
            risk, limit = bcdf.BufferedCDF(-bcdf.stack(losses), [0.0, 0.0]), self.limit
        else:
            risk, limit = 1 - bcdf.ReducedCDF(bcdf.stack(losses), [0.0, 0.0]), self.limit
        constraints = [LinearConstraint(row / unit, low, high) for row, low, high in self.rows]
        constraints += [bcdf.Cardinality(among) <= most for among, most in self.counts]
        if self.turnover:
            held, most = self.turnover
            constraints.append(bcdf.AbsoluteSum(len(held), around=held * unit, weights=1 / unit) <= most)
        objective = risk if self.limit is None else self.cost / unit * money
        constraints += [] if self.limit is None else [risk <= limit]
        bounds = Bounds(self.lower * unit, self.upper * unit)
        result = bcdf.minimize(objective, constraints, bounds, integrality=self.codes, **options)
        if result.x is None:
            return result
        money = 1.0 if self.limit is None and self.risk != "cvar" else money
        bound = None if result.bound is None else result.bound / money
        return replace(result, x=result.x / unit, fun=result.fun / money, bound=bound)

    def risk_at(self, w):
        losses = self.slopes @ w + self.offsets
        if self.risk == "cvar":
            return min(z + np.maximum(losses[0] - z, 0).mean() / self.tail for z in losses[0])
        losses = np.where(np.abs(losses) < 1e-11, 0.0, losses)
        size, count = losses.shape
        if self.risk == "rcdf":
            rows = np.vstack(
                [
                    np.hstack([np.outer(loss, one), -np.eye(count)])
                    for loss, one in zip(losses, np.eye(size), strict=True)
                ]
            )
        else:
            rows = np.hstack([losses.T, -np.eye(count)])
        return linprog(np.append(np.zeros(size), np.full(count, 1 / count)), rows, -np.ones(len(rows))).fun

    def objective_at(self, w):
        return self.risk_at(w) if self.limit is None else self.cost @ w

    def broken(self, w):
        """What a decision breaks. The discrete rules must hold exactly."""
        is_zero = (self.codes >= 2) & (w == 0)
        found = {
            "bounds": not (is_zero | ((w >= self.lower - 1e-15) & (w <= self.upper + 1e-15))).all(),
            "whole": (w != np.round(w))[self.codes % 2 == 1].any(),
            "count": any(np.count_nonzero(w[among]) > most for among, most in self.counts),
            "rows": any(not low - 1e-7 <= row @ w <= high + 1e-7 for row, low, high in self.rows),
            "turnover": self.turnover and np.abs(w - self.turnover[0]).sum() > self.turnover[1] + 1e-7,
            "limit": self.limit is not None and self.risk_at(w) > self.limit + 1e-7,
        }
        return [name for name, is_broken in found.items() if is_broken]

    def optimum(self):
        """Infinite if there is no feasible decision."""
        if (self.codes % 2).all() and self.risk != "cvar":
            points = itertools.product(
                *(range(int(a), int(b) + 1) for a, b in zip(self.lower, self.upper, strict=True))
            )
            points = sorted(map(np.array, points), key=lambda w: self.cost @ w)
            if self.limit is not None:
                return next((self.cost @ w for w in points if not self.broken(w)), np.inf)
            return min((self.risk_at(w) for w in points if not self.broken(w)), default=np.inf)
        if self.risk == "cvar":
            return self._milp(self.tail, self.limit)
        if self.limit is not None:
            return self._milp(self.limit, 0.0)
        if np.isinf(self._milp(1.0, None)):
            return np.inf
        low, high = 0.0, 1.0  # the least bPOE is the tail at which the least CVaR is 0
        for _ in range(27):
            middle = (low + high) / 2
            low, high = (low, middle) if self._milp(middle, None) < 0 else (middle, high)
        return high

    def _milp(self, tail, limit):
        """The columns are w, whether each is held, its absolute trade, z, and each scenario's excess."""
        count, n = self.slopes[0].shape
        w, held, trade, z, excess = np.split(np.eye(3 * n + 1 + count), [n, 2 * n, 3 * n, 3 * n + 1])
        cvar = z[0] + excess.mean(axis=0) / tail
        rules = [
            LinearConstraint(self.slopes[0] @ w - z - excess, ub=-self.offsets[0]),
            LinearConstraint(w - self.upper[:, None] * held, ub=0),
            LinearConstraint(w - self.lower[:, None] * held, lb=0),
            *(LinearConstraint(row @ w, low, high) for row, low, high in self.rows),
            *(LinearConstraint(held[among].sum(axis=0), ub=most) for among, most in self.counts),
        ]
        if self.turnover:
            before, most = self.turnover
            rules += [LinearConstraint(trade - w, lb=-before), LinearConstraint(trade + w, lb=before)]
            rules.append(LinearConstraint(trade.sum(axis=0), ub=most))
        rules += [] if limit is None else [LinearConstraint(cvar, ub=limit)]
        lower = np.where(self.codes >= 2, 0.0, self.lower) @ w - 1e3 * z[0]
        upper = self.upper @ w + held.sum(axis=0) + 1e3 * (trade.sum(axis=0) + z[0] + excess.sum(axis=0))
        found = milp(
            cvar if limit is None else self.cost @ w,
            constraints=rules,
            bounds=Bounds(lower, upper),
            integrality=(self.codes % 2) @ w + held.sum(axis=0),
            options={"mip_rel_gap": 1e-9},
        )
        assert found.status in (0, 2), found.message
        return found.fun if found.status == 0 else np.inf


def make_case(seed):
    random, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    if kind in ("names", "positions", "long-short", "lots"):
        return _portfolio(random, kind)
    if kind == "probability" and random.random() < 0.6:
        case = _portfolio(random, random.choice(["names", "positions"]))
        return replace(
            case, kind=kind, risk="bpoe", limit=None, offsets=case.offsets - random.uniform(0.8, 1.6)
        )
    return _capacity(random, kind)


def _portfolio(random, kind):
    n, count = random.integers(5, 15), random.integers(40, 200)
    gains = random.uniform(0, 0.4, n)
    common = random.normal(size=(count, 2)) @ random.normal(0.4, 0.5, (2, n))
    losses = common + random.standard_t(5, (count, n)) * random.uniform(0.7, 2, n) - gains
    lower, upper, codes = np.zeros(n), np.full(n, random.choice([0.4, 0.6, 1.0])), np.zeros(n, int)
    rows, counts = [(np.ones(n), 1.0, 1.0)], [(list(range(n)), int(random.integers(2, n // 2 + 2)))]
    turnover = (random.dirichlet(np.ones(n)), random.uniform(0.8, 1.6)) if random.random() < 0.2 else None
    if kind == "positions":
        lower, codes, counts = random.uniform(0.08, 0.3, n), codes + 2, counts * int(random.integers(2))
    elif kind == "long-short":
        lower -= 0.3
        counts.append((list(range(n // 2)), 1))
    elif kind == "lots":
        prices = random.uniform(0.03, 0.15, n)
        losses, gains, rows, turnover = losses * prices, gains * prices, [(prices, 0.95, 1.0)], None
        upper, codes, counts = np.floor(upper / prices), codes + 1, counts * int(random.integers(2))
        if random.random() < 0.3:
            lower, codes = lower + 2, codes + 2
    if random.random() < 0.3:
        rows.append((rows[0][0] * (np.arange(n) % 2), 0.3, 0.7))
    tail, limit = (
        random.choice([0.05, 0.1, 0.25]),
        random.uniform(1.0, 2.6) if random.random() < 0.4 else None,
    )
    offsets = np.zeros((1, count))
    return Case(
        kind,
        losses[None],
        offsets,
        1 / n - gains,
        "cvar",
        tail,
        limit,
        lower,
        upper,
        codes,
        rows,
        counts,
        turnover,
    )


def _capacity(random, kind):
    """Units that each may fail, against a demand. For "stock" all numbers are whole, so many tie."""
    is_joint, count = kind.startswith("joint"), random.integers(30, 120)
    n = {"build": random.integers(6, 14), "stock": 4}.get(kind, random.integers(5, 8))
    sizes, upper = random.uniform(1, 5, n), np.full(n, 3.0 if kind == "stock" else 1.0)
    shape = (1 + is_joint, count, n)
    supply = (
        sizes
        * (random.random(shape) > random.uniform(0.02, 0.25, n))
        * random.uniform(0.4, 1.2, (shape[0], 1, n))
    )
    demand = random.normal(0.25, 0.05, shape[:2]) * (sizes @ upper)
    if kind == "stock":
        supply, demand = np.round(supply), np.round(demand)
    cost, codes, rows = sizes**0.9 * random.uniform(0.8, 1.2, n), np.ones(n, int), []
    risk, limit = random.choice(["bcdf", "rcdf"]) if is_joint else "bpoe", random.choice([0.1, 0.2, 0.3])
    if kind == "build" and random.random() < 0.6:
        risk, limit, codes = "cvar", 0.0, (random.random(n) < 0.85).astype(int)
    elif kind == "build":
        codes[0] = 0
    elif kind in ("probability", "joint"):
        limit, rows = None, [(cost, -np.inf, random.uniform(0.4, 0.65) * cost.sum())]
    return Case(kind, -supply, demand, cost, risk, 0.1, limit, np.zeros(n), upper, codes, rows)


def faults(case, result, optimum):
    """The false claims of a result, and its relative distance from the optimum."""
    if np.isinf(optimum):
        return [] if result.status == "infeasible" else [f"{result.status}, though it is infeasible"], 0.0
    if result.status != "solved":
        is_honest = result.status == "infeasible" and not result.proved
        return [] if is_honest else [f"{result.status}: {result.message}"], np.inf
    size, found = max(abs(optimum), 1e-3), case.broken(result.x)
    error = (result.fun - optimum) / size
    checks = {
        "a wrong value": abs(case.objective_at(result.x) - result.fun) > 1e-6 * size + 1e-8,
        "a false global optimum": result.optimum == "global" and error > 1e-5,
        "a bound above the optimum": result.bound > optimum + 1e-5 * size,
        "too small a gap": result.fun - result.gap * abs(result.fun) > optimum + 1e-5 * size,
        "below the reference": error < -1e-4,
    }
    return found + [name for name, is_found in checks.items() if is_found], error
