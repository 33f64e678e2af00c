"""A call of a user's function on one chunk, with the checks of what it returns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bcdf.errors import InputError
from bcdf.risk.aggregate import Floats, OutsideDomainError
from bcdf.risk.inputs.arguments import first_cell, numeric_array
from bcdf.risk.inputs.data import Ints
from bcdf.risk.outcomes.sums import SumOfMaxima
from bcdf.risk.passes.chunks import DataChunk, Selection

_SPOT_ROWS = 64  # of a chunk, which are evaluated a second time without their neighbours
_SPOT_TOLERANCE = 1e-5  # of the size of the values, so that a function in float32 passes


def arguments_at(w: Floats, variables: Ints) -> Floats:
    """A function's arguments at the decision `w`, given where they stand in it as `Tangent` says."""
    return w[variables] if variables.ndim == 1 else np.append(w, 0.0)[variables].sum(axis=1)


@dataclass(frozen=True, eq=False)
class Call:
    """A user's function, as it travels to the workers."""

    function: Callable[..., Any]
    inputs: tuple[Selection, ...]
    variables: Ints  # as in `Tangent`
    size: int

    @property
    def _name(self) -> str:
        return f"The function {getattr(self.function, '__name__', type(self.function).__name__)}"

    def tangent(self, chunk: DataChunk, w: Floats) -> list[NDArray[np.floating]]:
        """The slopes (rows, components * variables) and the constants (rows, components) of its tangent."""
        own = arguments_at(w, self.variables)
        arrays = [part.of(chunk).reshape(chunk.rows, *part.place.cells) for part in self.inputs]
        values, slopes = self._evaluate(own, arrays)
        self._check_domain(values, "value", own, chunk.first_row)
        self._check_domain(slopes, "subgradient", own, chunk.first_row)
        is_in_several_chunks = arrays and chunk.first_row > 0
        if is_in_several_chunks and not isinstance(self.function, SumOfMaxima):
            self._check_rows_are_independent(own, arrays, values, slopes, chunk.first_row)
        values, slopes = (
            np.ascontiguousarray(np.broadcast_to(part, (chunk.rows, *part.shape[1:])), dtype=np.float64)
            for part in (values, slopes)
        )
        return [
            slopes.reshape(chunk.rows, self.size * len(own)),
            values - np.einsum("sik,k->si", slopes, own, order="C"),
        ]

    def _evaluate(self, w: Floats, arrays: Sequence[NDArray[Any]]) -> tuple[NDArray[Any], NDArray[Any]]:
        """The values (rows, components) and the subgradients (rows, components, variables)."""
        for array in arrays:
            array.flags.writeable = False  # it may be the user's own data, or in the cache
        try:
            with np.errstate(divide="ignore", invalid="ignore", over="ignore"):  # the results are checked
                returned = self.function(w.copy(), *arrays)
        except (ArithmeticError, ValueError) as error:
            if not _is_domain_error(error):
                raise
            raise self._outside(f"raised {error!r}", w) from error
        if not isinstance(returned, tuple | list) or len(returned) != 2:
            raise InputError(f"{self._name} must return a pair: its values and its subgradients.")
        rows = (len(arrays[0]),) if arrays else ()
        values = self._shaped(returned[0], rows, (), "values")
        return values, self._shaped(returned[1], rows, (len(w),), "subgradients")

    def _shaped(self, result: Any, rows: tuple[int, ...], last: tuple[int, ...], what: str) -> NDArray[Any]:
        name = f"{self._name}: its result `{what}`"
        array = numeric_array(result, name)
        expected = (*rows, self.size, *last) if self.size > 1 else (*rows, *last)
        if array.shape not in (expected, (*rows, self.size, *last)):
            raise InputError(f"{name} has shape {array.shape}, but should have {expected}.")
        return array.reshape(*(rows or (1,)), self.size, *last)

    def _check_domain(self, result: NDArray[Any], what: str, w: Floats, first_row: int) -> None:
        if not np.isfinite(result).all():
            cell = first_cell(~np.isfinite(result))
            row = f" at row {first_row + cell[0]}" if self.inputs else ""
            raise self._outside(f"has {result[cell]}{row} as a {what}", w)

    def _outside(self, fault: str, w: Floats) -> OutsideDomainError:
        decision = np.array2string(w, precision=6, threshold=20, separator=", ", max_line_width=10_000)
        return OutsideDomainError(
            f"{self._name} {fault}, so the decision {decision} is outside its domain. Give an x0 at which "
            "it is finite, or bounds and constraints that keep the decision inside its domain."
        )

    def _check_rows_are_independent(
        self, w: Floats, arrays: Sequence[NDArray[Any]], values: Floats, slopes: Floats, first_row: int
    ) -> None:
        """Evaluate some scattered rows again, last first, together with those of the extreme values.

        Only values are compared, since at a kink a rounding error may choose another subgradient.
        """
        scattered = np.arange(0, len(values), max(2, len(values) // _SPOT_ROWS) | 1)
        rows = np.unique(np.concatenate([scattered, values.argmax(axis=0), values.argmin(axis=0)]))[::-1]
        try:
            alone, _ = self._evaluate(w, [array[rows] for array in arrays])
        except (IndexError, ValueError) as error:  # such as a window that is longer than these rows
            raise self._dependent(f"on {len(rows)} of them alone it raised {error!r}") from error
        among = values[rows].astype(np.float64)
        size = (np.abs(among) + np.abs(slopes[rows]) @ np.abs(w)).max(axis=0)
        differs = ~(np.abs(alone - among) <= _SPOT_TOLERANCE * size + 1e-15)
        if differs.any():
            cell = first_cell(differs)
            raise self._dependent(
                f"row {first_row + rows[cell[0]]} has the value {among[cell]:.6g} beside its neighbours, "
                f"and {alone[cell]:.6g} without them"
            )

    def _dependent(self, evidence: str) -> InputError:
        return InputError(
            f"{self._name} has rows that depend on each other: {evidence}. This data is split into chunks, "
            "so the answer would be wrong. Pass split=False to give the function all rows at once, or put "
            "all that a scenario needs in its own row."
        )


def _is_domain_error(error: Exception) -> bool:
    """Python's `math` raises where NumPy returns NaN or infinity. Its words changed in Python 3.14."""
    words = ("math domain error", "expected a positive input", "expected a nonnegative input")
    return isinstance(error, ArithmeticError | np.linalg.LinAlgError) or str(error).startswith(words)
