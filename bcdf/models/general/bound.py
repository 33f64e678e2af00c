"""A translated problem on its scenarios and its engine."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

from bcdf.engine.base import Engine
from bcdf.library.statement import build_problem
from bcdf.models.general.config import GeneralConfig
from bcdf.models.general.translate import Translation
from bcdf.risk.aggregate import Floats
from bcdf.solver import starts
from bcdf.solver.check import evaluate_answer
from bcdf.solver.frame import Frame
from bcdf.solver.passes import Passes
from bcdf.solver.pool import CutPool
from bcdf.solver.problem import Problem, Settings
from bcdf.solver.scales import measure_scales
from bcdf.solver.state import Answer, Candidate


@dataclass(frozen=True)
class Bound:
    config: GeneralConfig
    translation: Translation
    counts: Mapping[str, int]  # of the scenarios in each source
    engine: Engine
    settings: Settings

    @cached_property
    def problem(self) -> Problem:
        """Built on first use, because that reads the scenarios, which is part of solving."""
        return build_problem(self.translation.statement, self.engine)

    def measure(self, w: Floats) -> tuple[Answer, int]:
        """The solver's final check of any decision, and the passes that it took."""
        problem = self.problem
        passes = Passes(problem.oracle, problem.terms, CutPool(problem.terms, len(w)))
        frame = Frame(problem, self.settings, measure_scales(problem, passes, w), passes)
        point = starts.with_tails(frame, starts.first_point(frame, w, None))
        return evaluate_answer(frame, Candidate("feasible", point, 0.0)), passes.count
