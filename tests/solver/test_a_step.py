"""The a-steps as the paper prints them, (38) and (39), against an LP with a row for each scenario."""

from dataclasses import replace

import numpy as np
import pytest

from bcdf.solver.cuts import CutPool
from bcdf.solver.passes import Passes
from bcdf.solver.problem import Settings
from bcdf.solver.scaling.scaled_problem import ScaledProblem
from bcdf.solver.scaling.scales import measure_scales
from bcdf.solver.state import Candidate
from bcdf.solver.steps.a_step import a_step
from bcdf.solver.steps.starts import first_point, with_quantiles
from tests.library.programs import superquantile_program
from tests.solver.problems import limited_problem

TAIL = 0.3


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("form", ["sum", "max"], ids=["(38)", "(39)"])
def test_the_printed_a_step_finds_the_least_superquantile_on_the_simplex(form, seed):
    problem, w = limited_problem(seed, form, TAIL), np.array([0.4, 0.3, 0.2, 0.1, 0, 0])
    units = np.array([1.0, 3.0, 0.5])  # so that the simplex of a is not that of the components' own units
    oracle = replace(
        problem.oracle,
        slopes=problem.oracle.slopes * units[:, None],
        constants=(problem.oracle.constants - 0.3) * units,
    )
    problem, X = replace(problem, oracle=oracle), oracle.slopes @ w + oracle.constants
    passes = Passes(oracle, problem.terms, CutPool(problem.terms, len(w)))
    scaled = ScaledProblem(problem, Settings(accelerate=False), measure_scales(problem, passes, w), passes)
    start = with_quantiles(scaled, first_point(scaled, w, None))
    a = a_step(scaled, Candidate("feasible", start, 0.0)).point.a

    def superquantile(a):
        g = X @ a if form == "sum" else (X * a).max(axis=1)
        return np.sort(g)[-round(TAIL * len(g)) :].mean()

    # Here the LP's variables are the a, on the simplex.
    slopes = [X] if form == "sum" else [X * component for component in np.eye(3)]
    pieces = [(slope, np.zeros(len(X))) for slope in slopes]
    least = superquantile_program(np.zeros(3), [(pieces, TAIL, 1, None)], (0, 1), 1).fun
    assert least < superquantile(np.full(3, 1 / 3)) - 0.01 < 0
    assert superquantile(a / a.sum()) == pytest.approx(least, rel=1e-5)
