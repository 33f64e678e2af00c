"""The steps of a lattice rule that spreads each variable, and each pair of them, evenly over the strata.

Variable j of stratum k is the fractional part of `shift[j] + k * step[j]`. A uniform shift makes every row
exactly uniform whatever the steps are, so they change the variance of an estimate and never its mean.

The steps are chosen one after another, each to add the least variance to those before it. That is the
component-by-component search, which Nuyens and Cools (2006) turned into a circular convolution.
"""

from functools import lru_cache

import numpy as np
from scipy import fft

from bcdf.credit.scenarios.laws import Floats

MOST_ROWS = 65_536
_PRIME, _PRIMITIVE_ROOT = 65_537, 3  # every step is a multiple of 1 / _PRIME

# What the variance is worked out for: products of defaults with these probabilities, ...
_PROBABILITIES = (0.01, 0.03, 0.1, 0.25)
_NAMES_IN_A_PRODUCT = 2.5  # ... of this many names on average, ...
_WINDOW = 0.12  # ... whose effect changes over this share of the strata.
_SINGLES_WINDOW = 0.02  # each name alone must also be even over this narrower share


@lru_cache(maxsize=8)
def lattice_steps(rows: int, factors: int, names: int) -> Floats:
    """The steps of the common factors, and then those of the names, for about `rows` strata."""
    # Listed as powers of the primitive root, the product of a lag and a step is a shift along the list. Its
    # second half holds the negatives of the first, which give the same variance.
    powers = np.array([pow(_PRIMITIVE_ROOT, power, _PRIME) for power in range(_PRIME // 2)])
    lags = np.minimum(powers, _PRIME - powers)
    # The correlation of a name's default between two rows whose uniform variables lie lag / _PRIME apart.
    correlation = np.mean(
        [(np.maximum(p - lags / _PRIME, 0) - p * p) / (p * (1 - p)) for p in _PROBABILITIES], axis=0
    )
    spectrum = fft.rfft(correlation)
    distance = lags / rows
    products = np.exp(-((distance / _WINDOW) ** 2) / 2) + 0.3 * np.exp(-3 * distance / _WINDOW)
    singles = np.exp(-distance / _SINGLES_WINDOW)

    steps = []
    for importance in [1 / max(factors, 2)] * factors + [_NAMES_IN_A_PRODUCT / max(names, 10)] * names:
        variances = fft.irfft(spectrum * np.conj(fft.rfft(products + singles)))
        # The first of the best, so that rounding cannot make two machines choose differently.
        best = int(np.argmax(variances <= variances.min() + 1e-10 * np.ptp(variances)))
        steps.append(powers[best] / _PRIME)
        products *= 1 + importance * np.roll(correlation, -best)
    return np.array(steps)
