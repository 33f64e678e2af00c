"""The errors that bcdf raises on purpose. Each message names the cause and the place."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """An argument, config key or file that cannot be used as given."""


class DamagedDataError(InputError):
    """A store or checkpoint that is incomplete or fails its checksums."""


class NonConvexError(InputError):
    """A user's function whose subgradients contradict its declared curvature."""


class NumericalError(RuntimeError):
    """A computation that could not reach its accuracy."""


class ClusterError(RuntimeError):
    """A Dask cluster that cannot be reached, or cannot do the work."""


def suggestion(word: str, known: Iterable[str]) -> str:
    """Return " Did you mean 'x'?" for the known word nearest to `word`, or "" if none is near."""
    by_lower_case = {name.lower(): name for name in known}
    nearest = difflib.get_close_matches(word.lower(), by_lower_case, n=1, cutoff=0.55)
    return f" Did you mean {by_lower_case[nearest[0]]!r}?" if nearest else ""
