"""`bcdf.validate`, what it and `Run.validate` return, and the structures that the latter takes."""

import os
from collections.abc import Mapping
from html import escape
from typing import TYPE_CHECKING, Any

from bcdf.api.display import LabelledTable, inline_report
from bcdf.errors import InputError
from bcdf.report.sheets import exhibit_lines, pair_lines
from bcdf.report.text import printable
from bcdf.report.validation import decision_text

if TYPE_CHECKING:
    from bcdf.library.result import Result


class Validation:
    """How a decision or a structure fared on scenarios that the optimiser never saw.

    A notebook shows its report.

    Attributes
    ----------
    verdict : str
        The worst among the limits and rules: "holds", "undecided" (too close to call) or "broken".
        It is "priced" for a structure that has no limits, and "measured" for such a decision.
    holds : bool
        Whether every limit and rule is shown to hold.
    tranches : LabelledTable
        For each tranche, a dict with its `spread_bp`, `limit` and `verdict`, and each figure of `measure`.
        It is empty unless the problem is a CDO.
    objective : dict or None
        Unless it is a CDO: the `estimate`, the `low` and `high` ends of its interval, and `in_sample`.
    limits : LabelledTable
        Unless it is a CDO: the same for each constraint, with its `lower` and `upper` ends and its `verdict`.
    result : dict
        All of validation.json.

    Examples
    --------
    >>> import bcdf
    >>> config = {
    ...     "kind": "cdo",
    ...     "pool": {"file": {"name": list("ABCD"), "spread_bp": [60, 90, 120, 200]}, "fixed": "equal"},
    ...     "scenarios": {"count": 4000, "periods": 2, "seed": 1, "correlation": 0.3},
    ...     "structure": {"interest_rate": 0.04},
    ...     "tranches": [
    ...         {"name": "Equity", "spread_bp": 1500},
    ...         {"name": "Senior", "spread_bp": 100, "limit": 0.05},
    ...     ],
    ... }
    >>> deal = bcdf.run(config, progress=False)
    >>> thin = deal.validate(attachments={"Senior": 0.1}, count=20_000, progress=False)
    >>> thin.verdict
    'broken'
    >>> thin.measure("default_probability")["Senior"]["low"] > 0.05
    True
    """

    def __init__(self, result: Mapping[str, Any], report: str | None = None) -> None:
        self.result = dict(result)
        self.verdict: str = result["verdict"]
        self.holds = self.verdict == "holds"
        self.tranches = LabelledTable(result.get("tranches", {}), "tranche")
        self.objective: dict[str, Any] | None = result.get("objective")
        self.limits = LabelledTable(result.get("limits", {}), "constraint")
        self._report = report

    def measure(self, name: str) -> LabelledTable:
        """Return one figure for each tranche that has it.

        Parameters
        ----------
        name : str
            Such as "default_probability", "one_minus_rcdf", "expected_loss" or "fair_spread_bp".

        Returns
        -------
        LabelledTable
            By tranche: the `estimate`, the `low` and `high` ends of its interval, and `in_sample`.
        """
        from bcdf.cdo.report.validation import measures

        if not self.tranches:
            raise InputError("`measure` is for a CDO. These figures are in `objective` and `limits`.")
        rows = self.tranches.items()
        known = dict.fromkeys(key for _, row in rows for key in measures(row))
        if name not in known:
            raise InputError(f"There is no figure {name!r}. The figures are {', '.join(known)}.")
        return LabelledTable({tranche: row[name] for tranche, row in rows if row.get(name)}, "tranche")

    def __repr__(self) -> str:
        if not self.tranches:
            warnings = (f"Warning: {printable(text)}" for text in self.result["warnings"])
            return "\n\n".join([decision_text(self.result), *warnings])
        from bcdf.cdo.report.validation import conclusion, economics_lines, findings

        tables = ("\n".join(exhibit_lines(table)) for table in findings(self.result))
        economics = "\n".join(["Out of sample", *pair_lines(economics_lines(self.result))])
        return "\n\n".join([printable(conclusion(self.result)), *tables, economics])

    def _repr_html_(self) -> str:
        return f"<pre>{escape(repr(self))}</pre>" if self._report is None else inline_report(self._report)


def validate(
    result: "Result", objective: Any = None, constraints: Any = (), *, level: float = 0.95, client: Any = None
) -> Validation:
    """Test the decision of `minimize` or `maximize` on scenarios that the optimiser never saw.

    State the objective and the limits again, on the other data. The intervals take its rows as independent.

    Parameters
    ----------
    result : Result
        It gives the decision, and the figures in sample.
    objective : risk function, weighted sum or array_like, optional
        As for `minimize`, on the other scenarios.
    constraints : list or dict, optional
        Limits on the other scenarios. Each is set beside the result's constraint of the same position or
        key. Linear rules and counts are passed over, since no data changes them.
    level : float, default 0.95
        The confidence level of the intervals.
    client : distributed.Client, optional
        A Dask client on which to run the passes. The default is threads in this process.

    Returns
    -------
    Validation
        With the `verdict`, and the figures in `objective` and `limits`.

    Examples
    --------
    >>> import bcdf
    >>> import numpy as np
    >>> past, later = np.random.default_rng(0).normal(size=(2, 1000, 50))
    >>> def cvar(losses):
    ...     return bcdf.Superquantile(bcdf.Affine(losses), 0.95)
    >>> best = bcdf.minimize(cvar(past), [bcdf.Linear(np.ones(50)) == 1], bounds=(0, 1))
    >>> found = bcdf.validate(best, cvar(later)).objective
    >>> found["in_sample"] < found["low"]  # a least CVaR looks better in sample than it is
    True
    """
    from bcdf.library.validation import validate_result

    return Validation(validate_result(result, objective, constraints, level, client))


def structure_table(given: Any, part: str) -> Any:
    """The weights or attachments as a table like a run's own CSV file. `part` says which they are."""
    if isinstance(given, str | os.PathLike) or hasattr(given, "columns"):
        return given
    if not hasattr(given, "items"):
        raise InputError(
            f"{part} must be a mapping, a series, a data frame or a path, so that it has labels."
        )
    pairs = [(str(label), value) for label, value in given.items()]
    if part == "weights":
        return [{"name": name, "weight": weight} for name, weight in pairs]
    lists = {name: list(x) for name, x in pairs if hasattr(x, "__len__") and not isinstance(x, str)}
    if not lists:
        return [{"tranche": name, "attachment": point} for name, point in pairs]
    periods = max(map(len, lists.values()))
    return [
        {"tranche": name} | {f"period_{t}": one for t, one in enumerate(lists.get(name, [x] * periods), 1)}
        for name, x in pairs
    ]
