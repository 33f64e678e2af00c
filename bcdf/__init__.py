"""Buffered and reduced distribution functions, and optimisation under limits on them.

Each name is imported at its first use, so that importing the package loads none of its dependencies.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from bcdf.version import __version__

if TYPE_CHECKING:
    from bcdf.api.calibrate import ImpliedCorrelations, calibrate
    from bcdf.api.display import LabelledTable
    from bcdf.api.run import Run, open_run, run
    from bcdf.api.validation import Validation, validate
    from bcdf.errors import ClusterError, DamagedDataError, InputError, NonConvexError, NumericalError
    from bcdf.library.attribution import Contributions, contributions
    from bcdf.library.discrete import Cardinality
    from bcdf.library.distribution import Details, buffered_cdf, reduced_cdf
    from bcdf.library.linear import AbsoluteSum, Linear
    from bcdf.library.optimize import maximize, minimize
    from bcdf.library.result import ConstraintValue, Result
    from bcdf.library.risk_functions import (
        BPOE,
        BufferedCDF,
        Expectation,
        ReducedCDF,
        StandardDeviation,
        Subquantile,
        Superquantile,
    )
    from bcdf.risk.inputs.data import store_columns
    from bcdf.risk.inputs.scenarios import importance_probabilities
    from bcdf.risk.measures import bpoe, cdf, poe, quantile, subquantile, superquantile
    from bcdf.risk.outcomes.drawdown import drawdown
    from bcdf.risk.outcomes.functions import Affine, Concave, Convex
    from bcdf.risk.outcomes.outcome import Outcome, maximum, minimum, stack

__all__ = [
    "BPOE",
    "AbsoluteSum",
    "Affine",
    "BufferedCDF",
    "Cardinality",
    "ClusterError",
    "Concave",
    "ConstraintValue",
    "Contributions",
    "Convex",
    "DamagedDataError",
    "Details",
    "Expectation",
    "ImpliedCorrelations",
    "InputError",
    "LabelledTable",
    "Linear",
    "NonConvexError",
    "NumericalError",
    "Outcome",
    "ReducedCDF",
    "Result",
    "Run",
    "StandardDeviation",
    "Subquantile",
    "Superquantile",
    "Validation",
    "__version__",
    "bpoe",
    "buffered_cdf",
    "calibrate",
    "cdf",
    "contributions",
    "drawdown",
    "importance_probabilities",
    "maximize",
    "maximum",
    "minimize",
    "minimum",
    "open_run",
    "poe",
    "quantile",
    "reduced_cdf",
    "run",
    "stack",
    "store_columns",
    "subquantile",
    "superquantile",
    "validate",
]

_MODULES = {
    "bcdf.errors": ("ClusterError", "DamagedDataError", "InputError", "NonConvexError", "NumericalError"),
    "bcdf.api.calibrate": ("ImpliedCorrelations", "calibrate"),
    "bcdf.api.display": ("LabelledTable",),
    "bcdf.api.run": ("Run", "open_run", "run"),
    "bcdf.api.validation": ("Validation", "validate"),
    "bcdf.library.attribution": ("Contributions", "contributions"),
    "bcdf.library.discrete": ("Cardinality",),
    "bcdf.library.distribution": ("Details", "buffered_cdf", "reduced_cdf"),
    "bcdf.library.linear": ("AbsoluteSum", "Linear"),
    "bcdf.library.optimize": ("maximize", "minimize"),
    "bcdf.library.result": ("ConstraintValue", "Result"),
    "bcdf.library.risk_functions": (
        "BPOE",
        "BufferedCDF",
        "Expectation",
        "ReducedCDF",
        "StandardDeviation",
        "Subquantile",
        "Superquantile",
    ),
    "bcdf.risk.inputs.scenarios": ("importance_probabilities",),
    "bcdf.risk.inputs.data": ("store_columns",),
    "bcdf.risk.measures": ("bpoe", "cdf", "poe", "quantile", "subquantile", "superquantile"),
    "bcdf.risk.outcomes.drawdown": ("drawdown",),
    "bcdf.risk.outcomes.functions": ("Affine", "Concave", "Convex"),
    "bcdf.risk.outcomes.outcome": ("Outcome", "maximum", "minimum", "stack"),
}


def __dir__() -> list[str]:
    return list(__all__)


def _load(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            globals()[name] = getattr(import_module(module), name)
            return globals()[name]
    raise AttributeError(f"module 'bcdf' has no attribute {name!r}")


if not TYPE_CHECKING:  # so that a checker still reports a misspelt name
    __getattr__ = _load
