"""Seeded deals under a mandate, and their optima from dense formulations that share no code with bcdf."""

from dataclasses import dataclass, field
from itertools import pairwise, product

import numpy as np
from scipy import sparse
from scipy.optimize import linprog, minimize
from scipy.stats import norm

FACTORS = {"BB": 1350, "Ba3": 1766, "B+": 2220, "B2": 2720, "B-": 3490, "Caa1": 4770, "CCC": 6500}


@dataclass
class Tape:
    """`defaults` has a table for each model, (scenarios, periods, names): whether a name has defaulted."""

    config: dict
    columns: dict
    defaults: dict
    losses: dict  # given default, for each model
    rows: list = field(default_factory=list)  # (coefficients, most), on the weights

    def theta(self, model="base"):
        return self.defaults[model] * self.losses[model]

    def pool(self, y, model="base"):
        """(scenarios, periods): the cumulative loss."""
        return np.tensordot(self.defaults[model], y * self.losses[model], 1)

    @property
    def annuities(self):
        return 1.04 ** -np.arange(1.0, self.config["scenarios"]["periods"] + 1)

    @property
    def coupons(self):
        return np.array([tranche["spread_bp"] for tranche in self.config["tranches"]], dtype=float)

    def limits(self):
        """(tranche counted from the equity, model, limit)."""
        return [
            (m, model, tranche["limit"])
            for m, tranche in enumerate(self.config["tranches"][1:], 1)
            for model in tranche.get("models", self.defaults)
        ]

    def rule(self, name, groups, column=None, **keys):
        """Add a rule to the config, and to the rows what it means for each group of names."""
        self.config["pool"].setdefault("rules", {})[name] = keys
        for members, (key, sign) in product(groups, (("max", 1), ("min", -1))):
            if key in keys:
                row = members - keys[key] if column is None else members * (column - keys[key])
                self.rows.append((sign * row, 0.0))

    def add_model(self, folder, name, seed, correlation, recovery_multiplier=1.0, rows=150):
        file = folder / f"{name}.csv"
        self.defaults[name] = write_times(file, self.columns, seed, correlation, rows, len(self.annuities))
        self.losses[name] = 1 - recovery_multiplier * self.columns["recovery"]
        overrides = {"scenarios": {"file": str(file)}, "pool": {"recovery_multiplier": recovery_multiplier}}
        self.config.setdefault("models", {})[name] = overrides


def write_times(file, columns, seed, correlation, rows, periods):
    rng, hazards = np.random.default_rng(seed), columns["spread_bp"] / 1e4 / (1 - columns["recovery"])
    latent = correlation**0.5 * rng.normal(size=(rows, 1))
    latent = latent + (1 - correlation) ** 0.5 * rng.normal(size=(rows, len(hazards)))
    times = np.round(-np.log(norm.sf(latent)) / hazards * 2, 4) + 1e-4
    np.savetxt(file, times, delimiter=",", header=",".join(columns["name"]), comments="", fmt="%.4f")
    return (times.round(4)[:, None, :] <= np.arange(1, periods + 1)[:, None]).astype(float)


def random_tape(folder, seed, names=16, rows=200, periods=3, limits=(0.25, 0.1, 0.04), **structure):
    rng = np.random.default_rng(seed)
    ratings = np.resize(list(FACTORS), names)
    columns = {
        "name": np.array([f"L{k}" for k in range(names)]),
        "rating": ratings,
        "country": np.resize(["DE", "FR", "UK"], names),
        "maturity": rng.uniform(3, 7, names).round(1),
        "spread_bp": np.round([FACTORS[one] ** 0.6 * rng.uniform(2.5, 4.5) for one in ratings]),
        "recovery": rng.choice([0.3, 0.45, 0.6], names),
    }
    lines = [columns, *zip(*columns.values(), strict=True)]
    (folder / "tape.csv").write_text("".join(",".join(map(str, line)) + "\n" for line in lines))
    defaults = write_times(folder / "times.csv", columns, seed + 1000, 0.2, rows, periods)
    tranches = [
        {"name": f"T{m}", "spread_bp": s} for m, s in enumerate((1200, 450, 220, 110)[: len(limits) + 1])
    ]
    for tranche, limit in zip(tranches[1:], limits, strict=True):
        tranche["limit"] = limit
    floor = float(columns["spread_bp"].mean() * 0.95)
    config = {
        "kind": "cdo",
        "pool": {"file": str(folder / "tape.csv"), "max_weight": 3 / names, "min_income_bp": floor},
        "scenarios": {"file": str(folder / "times.csv"), "periods": periods},
        "structure": {"interest_rate": 0.04, "risk": "bpoe", **structure},
        "tranches": tranches,
    }
    losses = {"base": 1 - columns["recovery"]}
    return Tape(config, columns, {"base": defaults}, losses, [(-columns["spread_bp"], -floor)])


class _Program:
    """An LP that is written down a block of variables and a block of rows at a time."""

    def __init__(self):
        self.cost, self.bounds, self.rows, self.most, self.integers = [], [], [], [], []

    def variables(self, count, cost=0.0, bounds=(0, None)):
        self.cost += np.broadcast_to(cost, count).tolist()
        self.bounds += bounds if isinstance(bounds, list) else [bounds] * count
        return np.arange(len(self.cost) - count, len(self.cost))

    def at_most(self, most, *blocks):
        """Each block is some variables and their coefficients: a matrix, or one number for each row."""
        cells = []
        for columns, values in blocks:
            if np.ndim(values) == 2:
                row, at = np.nonzero(values)
                cells.append((row, columns[at], np.asarray(values, dtype=float)[row, at]))
            else:
                cells.append((np.arange(len(columns)), columns, np.broadcast_to(values, len(columns))))
        self.rows += [(row + len(self.most), column, values) for row, column, values in cells]
        self.most += np.atleast_1d(most).tolist()

    def least(self):
        row, column, values = map(np.concatenate, zip(*self.rows, strict=True))
        matrix = sparse.csr_array((values, (row, column)), shape=(len(self.most), len(self.cost)))
        integrality = np.isin(np.arange(len(self.cost)), self.integers) * 1
        options = {"bounds": self.bounds, "integrality": integrality, "options": {"mip_rel_gap": 1e-8}}
        found = linprog(self.cost, matrix, self.most, **options)
        return found.fun if found.success else None


def best_under_bpoe(tape, held=None):
    """The least cost, or the most income, as one LP with a row for each scenario. None if there is none."""
    config, program, theta = tape.config, _Program(), tape.theta()
    (rows, periods, names), tranches = theta.shape, config["tranches"]
    for_income = config["structure"].get("objective") == "income"
    y = program.variables(names, -tape.columns["spread_bp"] * for_income, (0, config["pool"]["max_weight"]))
    for row, most in [*tape.rows, (np.ones(names), 1.0), (-np.ones(names), -1.0)]:
        program.at_most(most, (y, row[None]))
    points = [np.zeros(periods), *(tranche.get("attachment") for tranche in tranches[1:]), np.ones(periods)]
    x = [
        program.variables(
            periods, 0.0, (0, 1) if at is None else [(k, k) for k in np.broadcast_to(at, periods)]
        )
        for at in points
    ]
    for m, tranche in enumerate(tranches):
        program.at_most([-tranche.get("min_width", 0.0)] * periods, (x[m], 1.0), (x[m + 1], -1.0))
        program.at_most([tranche.get("max_width", 1.0)] * periods, (x[m], -1.0), (x[m + 1], 1.0))
        if config["structure"].get("attachments") == "flat":
            program.at_most([0.0] * periods, (x[m], 1.0), (np.roll(x[m], 1), -1.0))
        if not for_income:  # all that lies below its detachment is paid its coupon, less the next one's
            step = tape.coupons[m] - np.append(tape.coupons, 0.0)[m + 1]
            left = program.variables(rows * periods, step * np.tile(tape.annuities, rows) / rows)
            blocks = (np.tile(x[m + 1], rows), 1.0), (y, -theta.reshape(-1, names)), (left, -1.0)
            program.at_most(np.zeros(len(left)), *blocks)
    for m, model, limit in tape.limits():
        own = tape.theta(model)
        z, excess = program.variables(1, 0.0, (None, -1e-9)), program.variables(len(own))
        blocks = (y, own.reshape(-1, names)), (np.tile(x[m], len(own)), -1.0), (excess.repeat(periods), -1.0)
        program.at_most(np.zeros(len(own) * periods), *blocks, (z.repeat(len(own) * periods), -1.0))
        program.at_most(0.0, (z, 1.0), (excess, np.full((1, len(own)), 1 / limit / len(own))))
    if held is not None:
        bought = program.variables(names)
        program.at_most(held, (y, 1.0), (bought, -1.0))
        program.at_most(config["pool"]["max_turnover"], (bought, np.ones((1, names))))
    if {"max_names", "min_position"} & config["pool"].keys():
        program.integers = is_held = program.variables(names, 0.0, (0, 1))
        program.at_most(np.zeros(names), (y, 1.0), (is_held, -config["pool"]["max_weight"]))
        program.at_most(np.zeros(names), (y, -1.0), (is_held, config["pool"].get("min_position", 0.0)))
        program.at_most(config["pool"].get("max_names", names), (is_held, np.ones((1, names))))
    least = program.least()
    return -least if for_income and least is not None else least


def flat_cost(tape, y, x):
    edges, losses = np.array([0, *x, 1]), tape.pool(y)
    left = [np.maximum(top - np.maximum(bottom, losses), 0) for bottom, top in pairwise(edges)]
    return float(tape.coupons @ np.mean(left, axis=1) @ tape.annuities)


def expected_losses(tape, y, x):
    """For each of the tape's limits: the tranche's expected loss as a part of the pool, and its width."""
    edges, pools = np.array([0, *x, 1]), {model: tape.pool(y, model)[:, -1] for model in tape.defaults}
    tranches = [(pools[model], edges[m], edges[m + 1]) for m, model, _ in tape.limits()]
    losses = [np.mean(np.maximum(pool - x, 0) - np.maximum(pool - u, 0)) for pool, x, u in tranches]
    return np.array(losses), np.array([u - x for _, x, u in tranches])


def least_cost_by_slsqp(tape, starts):
    """The best local optimum under limits on expected loss, from each start for the attachments."""
    tranches, names = tape.config["tranches"], len(tape.columns["name"])
    limits = np.array([limit for *_, limit in tape.limits()])
    least, most = (
        np.array([one.get(key, no) for one in tranches]) for key, no in (("min_width", 0), ("max_width", 1))
    )
    matrix, ends = map(np.array, zip(*tape.rows, strict=True))

    def slacks(v):
        losses, widths = expected_losses(tape, v[:names], v[names:])
        every = np.diff([0, *v[names:], 1])
        rules = (ends - matrix @ v[:names]) / np.abs(matrix).max(axis=1)
        return np.concatenate([(widths - losses / limits), every - least, most - every, rules])

    def objective(v):
        if tape.config["structure"].get("objective") == "income":
            return -tape.columns["spread_bp"] @ v[:names] / 1000
        return flat_cost(tape, v[:names], v[names:]) / 1000

    constraints = [{"type": "ineq", "fun": slacks}, {"type": "eq", "fun": lambda v: v[:names].sum() - 1}]
    bounds = [(0, tape.config["pool"]["max_weight"])] * names
    bounds += [(one.get("attachment", 0), one.get("attachment", 1)) for one in tranches[1:]]
    costs = []
    for start in starts:
        v = np.append(np.full(names, 1 / names), start)
        found = minimize(
            objective,
            v,
            method="SLSQP",
            bounds=bounds,
            constraints=constraints,
            options={"maxiter": 300, "ftol": 1e-9},
        )
        # It seldom ends exactly within limits that have kinks. What it is allowed here favours it.
        if slacks(found.x).min() > -1e-4 and abs(found.x[:names].sum() - 1) < 1e-6:
            costs.append(1000 * found.fun)
    return min(costs, default=None)
