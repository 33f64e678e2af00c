"""Seeded synthetic inputs."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from bcdf.risk.aggregate import Floats

ASSETS = 50


class PoolLaw(NamedTuple):
    """Spreads are lognormal, within two bounds. Each recovery is equally likely."""

    median_bp: float = 75
    log_deviation: float = 0.75
    bounds_bp: tuple[float, float] = (15, 700)
    recoveries: tuple[float, ...] = (0.25, 0.4, 0.4, 0.5)
    decimals: int = 1


DESK_POOL = PoolLaw(70, 0.8, (12, 600), (0.25, 0.4, 0.4, 0.55), 2)


def write_pool(file: Path, names: int, law: PoolLaw | None = None) -> Path:
    random, law = np.random.default_rng(names), law or PoolLaw()
    spreads = np.clip(
        law.median_bp * np.exp(law.log_deviation * random.standard_normal(names)), *law.bounds_bp
    )
    recoveries = random.choice(law.recoveries, names)
    rows = (f"SYN{k},{spreads[k]:.{law.decimals}f},{recoveries[k]}\n" for k in range(names))
    file.write_text("name,spread_bp,recovery\n" + "".join(rows))
    return file


def returns(rows: int, block: int = 0, assets: int = ASSETS) -> Floats:
    """Daily returns from three factors, with the heavy tails of a Student-t of 5 degrees of freedom."""
    market = np.random.default_rng(0)
    loadings = market.normal([[0.008], [0], [0]], 0.003, (3, assets))
    own, mean = market.uniform(0.008, 0.025, assets), market.uniform(0, 0.001, assets)
    random = np.random.default_rng([1, block])
    shocks = random.standard_normal((rows, 3)) @ loadings + random.standard_normal((rows, assets)) * own
    return mean + shocks * np.sqrt(3 / random.chisquare(5, (rows, 1)))


class Grid(NamedTuple):
    output: Floats  # of each generator in each scenario
    demand: Floats
    cost: Floats


def grid(rows: int, generators: int, block: int = 0) -> Grid:
    """Larger and less reliable generators cost less for each MW. A common stress raises every outage rate."""
    market, random = np.random.default_rng([2, block]), np.random.default_rng([3, block])
    sizes = np.exp(market.uniform(np.log(20), np.log(300), generators))
    outages = market.uniform(0.03, 0.15, generators)
    cost = sizes**0.9 * (1 - 1.5 * outages) * market.lognormal(0, 0.1, generators)
    is_out = random.random((rows, generators)) < outages * random.gamma(4, 0.25, (rows, 1))
    return Grid(sizes * ~is_out, sizes.sum() * random.normal(0.4, 0.03, rows), cost)
