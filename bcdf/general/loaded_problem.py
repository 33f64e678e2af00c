"""A translated problem on its scenarios and its engine."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bcdf.engine.base import Engine
from bcdf.general.config import GeneralConfig
from bcdf.general.formula.translate import Translation
from bcdf.library import result
from bcdf.library.statement import build_problem
from bcdf.risk.aggregate import Floats
from bcdf.solver import descent
from bcdf.solver.problem import Problem, Settings
from bcdf.solver.state import Answer, State


@dataclass(frozen=True)
class LoadedProblem:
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
        statement, decision = self.translation.statement, self.translation.decision
        if statement.splitting is not None and ((w < decision.lower) | (w > decision.upper)).any():
            # Segments give an absolute value only within the bounds that they were made for.
            statement = self.translation.within(np.minimum(decision.lower, w), np.maximum(decision.upper, w))
            return result.measure(statement, build_problem(statement, self.engine), self.settings, w)
        return result.measure(statement, self.problem, self.settings, w)

    def concluded(self, state: State) -> State:
        """The state as a finished one, with its answer in the config's own variables."""
        state = descent.conclude(self.problem, self.settings, state)
        if self.config.goal == "evaluate":  # it was measured in those
            return state
        return result.in_users_terms(self.translation.statement, self.problem, self.settings, state)
