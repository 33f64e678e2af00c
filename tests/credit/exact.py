"""The law of the number of defaults among equal names, by quadrature that shares no code with the package."""

import numpy as np
from scipy import stats
from scipy.optimize import brentq

_SCORES = np.linspace(-8, 8, 1601)


def _unit_law(degrees):
    return stats.norm() if degrees is None else stats.t(degrees, scale=np.sqrt(1 - 2 / degrees))


def _nodes(law, step=1):
    """The trapezoid rule in the variable's normal score."""
    scores = _SCORES[::step]
    weights, tails = stats.norm.pdf(scores), stats.norm.sf(np.abs(scores))
    return np.where(scores < 0, law.ppf(tails), law.isf(tails)), weights / weights.sum()


def default_counts(names, probability, correlation, keys):
    """P[k defaults] for k from 0 to `names`, under the copula that the config's `keys` state."""
    copula, both = keys.get("copula"), keys.get("degrees_of_freedom")
    market, own = (
        _unit_law(keys.get(f"{part}_degrees_of_freedom", both) if copula == "double_t" else None)
        for part in ("market", "name")
    )
    factor, weights = _nodes(market, 8 if copula == "student_t" else 1)
    scale = np.ones(len(factor))
    if copula == "student_t":
        squares, masses = _nodes(stats.chi2(both), 16)
        factor, scale = (grid.ravel() for grid in np.meshgrid(factor, np.sqrt(squares / both)))
        weights = np.outer(masses, weights).ravel()

    def given_factors(threshold):
        return own.cdf((threshold * scale - np.sqrt(correlation) * factor) / np.sqrt(1 - correlation))

    threshold = brentq(lambda x: given_factors(x) @ weights - probability, -1e3, 10, xtol=1e-12)
    rates = np.clip(given_factors(threshold), 1e-100, 1)
    return stats.binom.pmf(np.arange(names + 1)[:, np.newaxis], names, rates) @ weights
