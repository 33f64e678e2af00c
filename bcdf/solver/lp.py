"""The interface to HiGHS: an LP that is kept between solves, with the checks that HiGHS leaves to its caller.

    minimise cost @ x    subject to  row_lower <= rows @ x <= row_upper,  lower <= x <= upper

The dual simplex method starts from the last basis. Scaling and presolve are off, since the rows come scaled
and the tolerance must mean the same to HiGHS and to the solver. A solve that stalls or fails is retried.

With some x integer it is a mixed-integer program (MILP), which HiGHS solves by branch and cut.
"""

import tempfile
import threading
from collections.abc import Mapping
from concurrent.futures import wait
from contextlib import suppress
from dataclasses import dataclass

import highspy
import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from bcdf.engine.waiting import in_background
from bcdf.errors import NumericalError
from bcdf.interruption import check_stop
from bcdf.risk.aggregate import Floats
from bcdf.solver.breakdown import require_finite

TOLERANCE = 1e-9  # of feasibility, for rows and variables that are scaled to about 1
INFINITE_BOUND = 1e12  # in scaled units. A bound this far away is never reached, and costs HiGHS digits

_OPTIONS: dict[str, bool | str | float] = {
    "output_flag": False,
    "solver": "simplex",
    "presolve": "off",
    "primal_feasibility_tolerance": TOLERANCE / 10,
    "dual_feasibility_tolerance": TOLERANCE / 10,
    "small_matrix_value": 1e-12,
    "simplex_scale_strategy": 0,
}
_LOOSER = {"primal_feasibility_tolerance": TOLERANCE, "dual_feasibility_tolerance": TOLERANCE}
# Each from a cold start: as it is, with scaling, with presolve too, and by interior point.
_RETRIES: tuple[Mapping[str, bool | str | float], ...] = (
    {},
    {**_LOOSER, "simplex_scale_strategy": 2},
    {**_LOOSER, "simplex_scale_strategy": 2, "presolve": "on"},
    {**_LOOSER, "solver": "ipm"},
)
_INTEGER_OPTIONS: dict[str, bool | str | float] = {
    "output_flag": False,
    "small_matrix_value": 1e-12,
    "mip_feasibility_tolerance": 10 * TOLERANCE,
    "mip_abs_gap": 0.0,
    "mip_improving_solution_save": True,
}
# On a small dense MILP, what these switch off costs HiGHS several times its search.
_SMALL_MILP_OPTIONS = {
    "mip_allow_restart": False,
    "mip_heuristic_run_feasibility_jump": False,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_root_reduced_cost": False,
}
# For each row and column. A solve takes a few, but on a degenerate LP the simplex method can take millions.
_MOST_PIVOTS = 20
_ANSWERS = (highspy.HighsModelStatus.kOptimal, highspy.HighsModelStatus.kInfeasible)
# An LP with fewer coefficients takes HiGHS well under a second, and is not worth a thread to interrupt it.
_INTERRUPTIBLE_SIZE = 20_000
_POLL_SECONDS = 0.05
# Each thread has its own scheduler, which on Windows must end before the thread does. Its name has changed.
_end_scheduler = getattr(highspy.Highs, "resetThreadScheduler", None) or highspy.Highs.resetGlobalScheduler


class UnsolvedProgramError(NumericalError):
    """HiGHS gave no answer. The LP holds the user's data, so it is saved only when this is `reported`."""

    def __init__(self, highs: highspy.Highs) -> None:
        super().__init__(
            f"HiGHS could not solve a linear program ({highs.modelStatusToString(highs.getModelStatus())}), "
            "also from a cold start. Likely causes are variables or outcomes whose sizes differ by 1e9 or "
            "more, bounds far wider than the answer, or too small a tolerance."
        )
        self.highs = highs

    def __reduce__(self) -> tuple[type[NumericalError], tuple[str]]:
        return NumericalError, (str(self),)  # a HiGHS model does not pickle


def reported(error: NumericalError) -> str:
    """The message for the user. If an LP failed, this saves it in the temporary folder and names the file."""
    if isinstance(error, UnsolvedProgramError):
        with (
            suppress(OSError),
            tempfile.NamedTemporaryFile(prefix="bcdf-", suffix=".mps", delete=False) as file,
        ):
            error.highs.writeModel(file.name)
            return f"{error} The linear program is saved as {file.name}."
    return str(error)


@dataclass(frozen=True)
class Vertex:
    x: Floats
    value: float
    row_duals: Floats  # the change in value for a unit rise of the bound that holds
    column_duals: Floats


def _sparse(lines: Floats | sparse.sparray) -> tuple[int, NDArray[np.int32], NDArray[np.int32], Floats]:
    if isinstance(lines, np.ndarray):
        line, place = np.nonzero(lines)
        starts, entries = np.searchsorted(line, np.arange(len(lines))), lines[line, place]
    else:
        packed = sparse.csr_array(lines)
        starts, place, entries = packed.indptr[:-1], packed.indices, packed.data
    require_finite("A coefficient of a linear program", entries)
    return len(place), starts.astype(np.int32), place.astype(np.int32), entries


def without_far_bounds(lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
    return np.where(lower < -INFINITE_BOUND, -np.inf, lower), np.where(upper > INFINITE_BOUND, np.inf, upper)


def _bounds(lower: ArrayLike, upper: ArrayLike, count: int) -> tuple[Floats, Floats]:
    """The bounds of some columns, or of some rows. They may be infinite."""
    least, most = np.full(count, lower, dtype=float), np.full(count, upper, dtype=float)
    if np.isnan(least).any() or np.isnan(most).any():
        raise NumericalError("A bound of a linear program is not a number. Rescale or bound the variables.")
    return least, most


@dataclass(frozen=True)
class IntegerOptimum:
    solutions: tuple[Floats, ...]  # those that HiGHS came upon, the best first
    bound: float  # infinite if there is proved to be no solution
    hit_node_limit: bool


class _Program:
    """HiGHS accepts a NaN anywhere and may call the result optimal, so each number is checked on entry."""

    def __init__(
        self, cost: Floats, lower: ArrayLike, upper: ArrayLike, options: Mapping[str, bool | str | float]
    ) -> None:
        self._highs = highspy.Highs()
        self._configure(options)
        self.add_columns(cost, lower, upper, np.zeros((len(cost), 0)))

    def add_columns(self, cost: Floats, lower: ArrayLike, upper: ArrayLike, columns: Floats) -> None:
        count = len(cost)
        require_finite("A cost of a linear program", cost)
        least, most = _bounds(lower, upper, count)
        self._check(self._highs.addCols(count, cost, least, most, *_sparse(columns)))

    def add_rows(self, rows: Floats | sparse.sparray, lower: ArrayLike, upper: ArrayLike) -> None:
        """The rows may be narrower than the program. They are 0 in its other columns."""
        least, most = _bounds(lower, upper, rows.shape[0])
        self._check(self._highs.addRows(len(least), least, most, *_sparse(rows)))

    def _run_highs(self, may_be_long: bool) -> highspy.HighsModelStatus:
        """A long solve runs on another thread, so that this one can heed a stop or Ctrl-C.

        The interrupt callback could not do that alone: HiGHS swallows a KeyboardInterrupt raised in it.
        """
        highs = self._highs
        check_stop()
        if not may_be_long:
            highs.run()
            return highs.getModelStatus()
        cancelled = threading.Event()

        def interrupt(event: "highspy.HighsCallbackEvent") -> None:  # highspy 1.12 does not export it
            event.interrupt(cancelled.is_set())

        def run() -> None:
            highs.cbSimplexInterrupt.subscribe(interrupt)
            highs.cbIpmInterrupt.subscribe(interrupt)
            highs.cbMipInterrupt.subscribe(interrupt)
            highs.run()
            highs.clearCallbacks()
            _end_scheduler(False)

        running = in_background(run)
        try:
            while not wait([running], _POLL_SECONDS).done:
                check_stop()
        finally:
            cancelled.set()
            running.result()
        return highs.getModelStatus()

    def _configure(self, options: Mapping[str, bool | str | float]) -> None:
        for name, value in options.items():
            self._highs.setOptionValue(name, value)

    def _check(self, status: highspy.HighsStatus) -> None:
        if status == highspy.HighsStatus.kError:
            raise NumericalError("HiGHS refused a row or a column. Its numbers may be too large.")


class LinearProgram(_Program):
    """A minimisation that is bounded by construction. Each solve starts from the last basis."""

    def __init__(self, cost: Floats, lower: ArrayLike, upper: ArrayLike) -> None:
        super().__init__(cost, lower, upper, _OPTIONS)

    def delete_rows(self, rows: NDArray[np.intp]) -> None:
        self._check(self._highs.deleteRows(len(rows), rows.astype(np.int32)))

    def bound_columns(self, lower: Floats, upper: Floats) -> None:
        """Set the bounds of the first `len(lower)` columns."""
        columns = np.arange(len(lower), dtype=np.int32)
        self._check(self._highs.changeColsBounds(len(lower), columns, *_bounds(lower, upper, len(lower))))

    def bound_row(self, row: int, lower: float, upper: float) -> None:
        (least,), (most,) = _bounds(lower, upper, 1)
        self._check(self._highs.changeRowBounds(row, least, most))

    def solve(self, optional: bool = False) -> Vertex | None:
        """An optimal vertex, or None if there is no feasible point, or if an `optional` solve breaks down."""
        highs = self._highs
        status = self._run()
        for options in _RETRIES:
            if status in _ANSWERS:
                break
            highs.clearSolver()
            self._configure(options)
            status = self._run()
            self._configure(_OPTIONS)
        if status not in _ANSWERS and not optional:
            raise UnsolvedProgramError(highs)
        if status != highspy.HighsModelStatus.kOptimal:
            return None
        found = highs.getSolution()
        return Vertex(
            np.array(found.col_value),
            highs.getObjectiveValue(),
            np.array(found.row_dual),
            np.array(found.col_dual),
        )

    def farthest(self, column: int, sign: float) -> float:
        """The highest value of a column, or the lowest for a negative `sign`. The costs must all be 0.

        It is infinite unless HiGHS finds a finite optimum.
        """
        self._check(self._highs.changeColCost(column, -sign))
        is_optimal = self._run() == highspy.HighsModelStatus.kOptimal
        value = -sign * self._highs.getObjectiveValue() if is_optimal else sign * np.inf
        self._check(self._highs.changeColCost(column, 0.0))
        return value

    def _run(self) -> highspy.HighsModelStatus:
        highs = self._highs
        self._configure({"simplex_iteration_limit": _MOST_PIVOTS * (highs.getNumRow() + highs.getNumCol())})
        return self._run_highs(may_be_long=highs.getNumNz() >= _INTERRUPTIBLE_SIZE)


class IntegerProgram(_Program):
    def __init__(self, cost: Floats, lower: ArrayLike, upper: ArrayLike, integer: NDArray[np.bool_]) -> None:
        super().__init__(cost, lower, upper, {**_INTEGER_OPTIONS, **_SMALL_MILP_OPTIONS})
        columns = np.flatnonzero(integer).astype(np.int32)
        kinds = np.full(len(columns), highspy.HighsVarType.kInteger.value, dtype=np.uint8)
        self._check(self._highs.changeColsIntegrality(len(columns), columns, kinds))

    def solve(self, offset: float, gap: float, most_nodes: int) -> IntegerOptimum:
        """`gap` is relative to the cost plus `offset`. A limit on nodes, unlike one on time, repeats."""
        highs, statuses = self._highs, highspy.HighsModelStatus
        highs.changeObjectiveOffset(offset)
        self._configure({"mip_rel_gap": gap, "mip_max_nodes": most_nodes})
        status = self._run_highs(may_be_long=True)
        if status == statuses.kInfeasible:
            return IntegerOptimum((), np.inf, False)
        if status not in (statuses.kOptimal, statuses.kSolutionLimit):
            return IntegerOptimum((), -np.inf, False)
        solutions = [np.array(saved.col_value) for saved in highs.getSavedMipSolutions()]
        if highs.getInfo().primal_solution_status == highspy.kSolutionStatusFeasible:
            solutions[-1:] = [np.array(highs.getSolution().col_value)]  # one from presolve is not saved
        bound = highs.getInfo().mip_dual_bound
        return IntegerOptimum(tuple(reversed(solutions)), bound, status == statuses.kSolutionLimit)
