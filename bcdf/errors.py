"""The errors that bcdf raises on purpose. Each message names the cause and the place."""

import difflib
import re
from collections.abc import Iterable, Sequence

# Words that add no meaning to a name, as in n_periods, recovery_rate or random_seed.
_FILLER_WORDS = {"n", "num", "number", "of", "bp", "bps", "pct", "rate", "random"}
_SHORTEST_STEM = 3  # letters. Shorter words, such as "a" and "b", all differ by one typo
_LEAST_SIMILARITY = 0.85  # lets a long word have two typos, and keeps "minimize" from "maximize"


class InputError(ValueError):
    """An argument, config key or file that cannot be used as given.

    The message names the argument or key, and for data the row and column.

    Examples
    --------
    >>> import bcdf
    >>> try:
    ...     bcdf.quantile([1, 2, 3], 95)
    ... except bcdf.InputError as error:
    ...     print("alpha" in str(error))
    True
    """


class DamagedDataError(InputError):
    """A store, checkpoint or result that is incomplete or fails its checksums.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import bcdf
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = pathlib.Path(folder, "result.json").write_text('{"status": "sol')
    ...     bcdf.open_run(folder)  # doctest: +ELLIPSIS
    Traceback (most recent call last):
    bcdf.errors.DamagedDataError: ...result.json is damaged: it is not JSON.
    """


class NonConvexError(InputError):
    """A user's function whose subgradients contradict its declared curvature.

    Examples
    --------
    >>> import numpy as np
    >>> import bcdf
    >>> root = bcdf.Convex(lambda w: (np.sqrt(w[0]), 0.5 / np.sqrt(w)), variables=1)  # it is concave
    >>> try:
    ...     bcdf.minimize(root, bounds=(1, 9), x0=[8])
    ... except bcdf.NonConvexError:
    ...     print("not convex")
    not convex
    """


class NumericalError(RuntimeError):
    """A computation that overflows, or cannot reach its accuracy.

    Examples
    --------
    >>> import bcdf
    >>> try:
    ...     bcdf.buffered_cdf([[1e308, 1e308], [1e308, -1e308], [-1e308, 1e308]], [0, 0])
    ... except bcdf.NumericalError:
    ...     print("too large")
    too large
    """


class ClusterError(RuntimeError):
    """A Dask cluster that cannot be reached, or cannot do the work.

    The input is not at fault, so this is no `InputError`, and the same call may succeed later.

    Examples
    --------
    >>> import bcdf
    >>> issubclass(bcdf.ClusterError, bcdf.InputError)
    False
    """


def first_few(words: Sequence[str], most: int) -> str:
    """Such as "a, b and 3 more"."""
    return ", ".join(words[:most]) + (f" and {len(words) - most:,} more" if len(words) > most else "")


def suggestion(word: str, known: Iterable[str]) -> str:
    """Return " Did you mean 'x'?" for the nearest known name that may mean the same as `word`, or ""."""
    alike = [name for name in known if _means_alike(_words(word), _words(name))]
    nearest = max(alike, key=lambda name: _similarity(word.lower(), name.lower()), default=None)
    return "" if nearest is None else f" Did you mean {nearest!r}?"


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", name.lower())


def _means_alike(given: list[str], known: list[str]) -> bool:
    """Whether the names differ by a typo, or each word that was given is in the known name.

    Shared letters are not enough: min_weight and max_warf look like max_weight, and mean other things.
    """
    if _within_one_typo("".join(given), "".join(known)):
        return True
    meaningful = [word for word in given if word not in _FILLER_WORDS] or given
    return bool(given) and all(any(_same_word(word, other) for other in known) for word in meaningful)


def _same_word(one: str, other: str) -> bool:
    """Allowing for typos, and for an abbreviation such as "tol"."""
    shorter, longer = sorted((one, other), key=len)
    abbreviates = len(shorter) >= _SHORTEST_STEM and longer.startswith(shorter)
    return abbreviates or _within_one_typo(one, other) or _similarity(one, other) >= _LEAST_SIMILARITY


def _within_one_typo(one: str, other: str) -> bool:
    """A typo adds, drops or changes a letter, or swaps two neighbours."""
    if max(len(one), len(other)) < _SHORTEST_STEM:
        return one == other
    while one and other and one[0] == other[0]:
        one, other = one[1:], other[1:]
    while one and other and one[-1] == other[-1]:
        one, other = one[:-1], other[:-1]
    return max(len(one), len(other)) <= 1 or (len(one) == 2 and one == other[::-1])


def _similarity(one: str, other: str) -> float:
    return difflib.SequenceMatcher(None, one, other).ratio()
