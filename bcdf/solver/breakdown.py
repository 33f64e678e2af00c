"""Numerical breakdowns, which may cost time but never an answer.

A search only proposes points, since the bounds hold however the points were chosen. So one that breaks down
hands over to the next. The user hears nothing of it, but each case is logged to "bcdf.solver" at the level
INFO. The tests fail on any such record that they do not expect, so that a hand-over hides no bug.
"""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from numpy.typing import ArrayLike

from bcdf.errors import NumericalError

LOG = logging.getLogger("bcdf.solver")


@contextmanager
def handing_over(search: str) -> Iterator[None]:
    """End a search at a numerical error, and go on after the block."""
    try:
        yield
    except (NumericalError, ArithmeticError, np.linalg.LinAlgError) as error:
        LOG.info("%s broke down and handed over: %r", search, error, exc_info=True)


def require_finite(what: str, *arrays: ArrayLike) -> None:
    if not all(np.isfinite(array).all() for array in arrays):
        raise NumericalError(f"{what} is not finite. Rescale or bound the variables.")


@contextmanager
def logged_arithmetic() -> Iterator[None]:
    """Log NumPy's floating-point flags, whatever the caller's own error state says.

    They are not raised, because some BLAS builds set them on a correct product. Values are checked instead.
    """

    def log(kind: str, flags: int) -> None:
        LOG.info("Floating-point fault: %s", kind, stacklevel=2)

    with np.errstate(call=log, divide="call", over="call", invalid="call", under="ignore"):
        yield
