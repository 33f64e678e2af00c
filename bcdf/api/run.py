"""`bcdf.run` and `bcdf.open_run`, and the object that they return."""

import os
import tempfile
from collections.abc import Mapping
from html import escape
from typing import TYPE_CHECKING, Any

from bcdf import files
from bcdf.api.display import LabelledTable, Messages, inline_report
from bcdf.errors import InputError
from bcdf.report import REPORT
from bcdf.report.exhibits import has_decision
from bcdf.report.sheets import exhibit_lines, pair_lines, shadow_price_table
from bcdf.report.text import log_text
from bcdf.report.topics import plain_message
from bcdf.report.topics import status as status_text
from bcdf.runs.folder import plain_data, read_result, run_folder
from bcdf.runs.launcher import Launcher
from bcdf.runs.python_config import python_source
from bcdf.runs.solve import out_folder, solve

if TYPE_CHECKING:
    from bcdf.api.calibrate import ImpliedCorrelations
    from bcdf.api.validation import Validation

INPUTS = "inputs"  # inside a run's folder, for the tables that were given as data frames


class Run:
    """The answer to a config, from `run` or `open_run`. A notebook shows it as its report.

    It keeps the answer that it was made with, even if a later run writes to the same folder.

    Attributes
    ----------
    status : str
        "solved", "infeasible", "unbounded", "limit" (stopped early) or "failed".
    success : bool
        Whether the status is "solved".
    message : str
        The reason for the status.
    objective : float or None
        At the reported decision, and None if there is no feasible one. For a CDO it is in basis points
        of the pool's notional.
    optimum : str or None
        "global", "local", "heuristic" or "unproved".
    proved : bool
        Whether a claim of a global optimum, infeasibility or unboundedness passed the check of its evidence.
    weights : LabelledTable
        The weight of each name, or the value of each variable. Like the next four, it is empty if there is
        no feasible decision.
    attachments : LabelledTable
        For each tranche of a CDO but the first, a list with its attachment in each period.
    limits : LabelledTable
        For each rated tranche or constraint, a dict with its `value`, its limit and its `price`: the shadow
        price, which is the objective's derivative with respect to the limit.
    pool_rules : LabelledTable
        For each of a CDO's `pool.rules`, a dict with its `value`, `min`, `max`, `slack` and `price`.
    trades : LabelledTable
        For each name of a CDO that is bought or sold, a dict with its weight `before` and `after`, and the
        `change`. It is empty if there were no holdings to trade from.
    warnings : list of str
        About the inputs and the answer.
    assumptions : list of str
        What was assumed or substituted as the inputs were read, such as the unit of a column.
    result : dict
        All of result.json.
    folder : str
        Where result.json is.

    Examples
    --------
    >>> import bcdf
    >>> config = {
    ...     "kind": "general",
    ...     "data": {"loss": {"file": {"A": [1, -1, 0, 0], "B": [-2, 2, 0, 0]}}},
    ...     "variables": {"w": {"per": "loss", "lower": 0}},
    ...     "minimize": "cvar(sum(loss * w), 0.75)",
    ...     "constraints": {"budget": "sum(w) == 1"},
    ... }
    >>> hedge = bcdf.run(config, progress=False)
    >>> hedge.status, hedge.optimum
    ('solved', 'global')
    >>> [round(weight, 4) for weight in hedge.weights.values()]
    [0.6667, 0.3333]
    """

    def __init__(self, folder: str, result: Mapping[str, Any], client: Any = None) -> None:
        self.folder, self.result = folder, dict(result)
        self.status: str = result["status"]
        self.success = self.status == "solved"
        self.message: str = result["message"]
        self.objective: float | None = result["objective"]
        self.optimum: str | None = result["optimum"]
        self.proved: bool = result.get("proved", False)
        self.warnings: list[str] = list(result["warnings"])
        self.assumptions: list[str] = list(result.get("assumptions", []))
        decided = plain_data(result) if has_decision(result) else {}
        self.weights = LabelledTable(decided.get("weights", {}), "name", "weight")
        self.attachments = LabelledTable(decided.get("attachments", {}), "tranche")
        is_cdo = result["kind"] == "cdo"
        limited, unit = ("tranche", "bp of pool notional") if is_cdo else ("constraint", "its own unit")
        note = f"price / 100 is the change in the objective, in {unit}, for each 0.01 more of the limit."
        self.limits = LabelledTable(decided.get("limits", {}), limited, note=note)
        self.pool_rules = LabelledTable(decided.get("pool_rules", {}), "rule")
        self.trades = LabelledTable(decided.get("trades") or {}, "name")
        self._client = client
        self._temporary: tempfile.TemporaryDirectory[str] | None = None  # lasts as long as this object
        self._report = _read_report(folder)

    def validate(
        self,
        *,
        count: int | None = None,
        seed: int | None = None,
        scenarios: Any = None,
        weights: Any = None,
        attachments: Any = None,
        overrides: Mapping[str, Any] | None = None,
        level: float = 0.95,
        allow_changed: bool = False,
        out: str | os.PathLike[str] | None = None,
        client: Any = None,
        progress: bool = True,
        model_scenarios: Mapping[str, Any] | None = None,
        market: "ImpliedCorrelations | str | os.PathLike[str] | None" = None,
        data: Mapping[str, Any] | None = None,
    ) -> "Validation":
        """Test the answer on scenarios that the optimiser never saw, as `bcdf validate` does.

        The findings join the run's report. With `weights`, `attachments`, `overrides` or `market` they
        answer a what-if instead, and have a report of their own. A general problem is tested on `data`, or
        else on its holdout, and takes none of the arguments for a CDO's scenarios and structure.

        Parameters
        ----------
        count : int, optional
            How many fresh scenarios to draw.
        seed : int, optional
            Of those scenarios. No seed repeats the ones that the optimiser used.
        scenarios : path or data frame, optional
            Default times to use instead. A deal whose own scenarios were imported needs them.
        weights : mapping, series, data frame or path, optional
            Other weights, by name.
        attachments : mapping, series, data frame or path, optional
            Other attachments, by tranche: one number for all periods, or a list with one for each.
        overrides : mapping, optional
            Changes to the config by dotted key, such as ``{"scenarios.correlation": 0.45}``.
        level : float, default 0.95
            The confidence level of the intervals.
        allow_changed : bool, default False
            Use today's input files if they differ from the run's. Otherwise that is an error.
        out : path, optional
            Where to write. The default is the run's folder, or `what-if` inside it.
        client : distributed.Client, optional
            The Dask client on which to run. The default is the one that `run` was given.
        progress : bool, default True
            Whether to show progress.
        model_scenarios : mapping, optional
            As `scenarios`, for each of the config's other `models` by its name.
        market : ImpliedCorrelations or path, optional
            A calibration with a mixture, or its folder. The structure is then priced under that mixture and
            the names' spreads, and no limit is tested.
        data : mapping, optional
            For a general problem: a path or a data frame to use for each table, by its name in ``[data]``.

        Returns
        -------
        Validation
            The verdict, and the figures with their intervals.
        """
        from bcdf.api.validation import Validation, structure_table
        from bcdf.runs.tested_structure import StructureFiles
        from bcdf.runs.validate import ValidationRequest, validate

        folder = _folder_of(self)
        for name, number, least in (("count", count, 1), ("seed", seed, 0)):
            if number is not None and not (hasattr(number, "__index__") and number >= least):
                raise InputError(f"{name} must be a whole number, {least} or more, not {number!r}.")
        calibration: Any = os.fspath(market) if isinstance(market, os.PathLike) else market
        calibration = getattr(calibration, "result", calibration)
        with Messages(files.join(folder, INPUTS), progress) as messages:
            frames = messages.frames
            tables = {
                part: frames.location(structure_table(given, part), part)
                for part, given in (("weights", weights), ("attachments", attachments))
                if given is not None
            }
            request = ValidationRequest(
                python_source(folder, overrides, frames),
                StructureFiles(weights=tables.get("weights"), attachments=tables.get("attachments")),
                count=None if count is None else int(count),
                seed=None if seed is None else int(seed),
                scenarios=None if scenarios is None else frames.location(scenarios, "scenarios"),
                level=level,
                allow_changed=allow_changed,
                out=None if out is None else os.fspath(out),
                client=client or self._client,
                model_scenarios={
                    name: frames.location(table, f"scenarios.{name}")
                    for name, table in (model_scenarios or {}).items()
                },
                market=calibration,
                data={name: frames.location(table, f"data.{name}") for name, table in (data or {}).items()},
            )
            validated = validate(request, messages.emit)
            messages.warn(validated.document["warnings"])
            report = _read_report(validated.folder) if validated.folder else None
            if validated.folder == folder:
                self._report = report
            return Validation(validated.document, report)

    def save_report(self, file: str | os.PathLike[str]) -> None:
        """Write the report as one HTML file, which opens offline.

        Parameters
        ----------
        file : path
            It is replaced if it exists.
        """
        if self._report is None:
            raise InputError(f"{self.folder} holds no {REPORT}.")
        files.write_atomic(files.absolute(file), self._report)

    def __repr__(self) -> str:
        lead = "Solved" if self.success else status_text(self.result).text
        message = plain_message(self.result)
        lines = [message if message.startswith(lead) else f"{lead}. {message}"]
        lines += pair_lines(self.result["headline"])
        if self.result.get("shadow_prices"):
            lines += ["", *exhibit_lines(shadow_price_table(self.result))]
        return log_text("\n".join(lines))

    def _repr_html_(self) -> str:
        return f"<pre>{escape(repr(self))}</pre>" if self._report is None else inline_report(self._report)


def run(
    config: str | os.PathLike[str] | Mapping[str, Any],
    out: str | os.PathLike[str] | None = None,
    overrides: Mapping[str, Any] | None = None,
    client: Any = None,
    *,
    warm_start: Run | str | os.PathLike[str] | None = None,
    fresh: bool = False,
    progress: bool = True,
) -> Run:
    """Solve a CDO or a general config, with the steps and the answer of `bcdf run --no-prefect`.

    Parameters
    ----------
    config : path or mapping
        A TOML file, or the same keys as nested dicts. In a mapping, paths are relative to the working
        folder, and a table may stand for any `file`: a pandas or Arrow frame, a dict of columns,
        or a list of rows as dicts.
    out : path, optional
        The folder for the result, checkpoints and scenarios, which may be an s3:// URL. The same call
        resumes a run that was stopped there, or returns its finished answer. The default is a temporary
        folder, which is removed with the returned object.
    overrides : mapping, optional
        Changes by dotted key, such as ``{"pool.min_income_bp": 80}``. None removes a key.
    client : distributed.Client, optional
        A Dask client on which to run, which stays open. Its workers must see `out`. The default is the
        config's `cluster` table, or else threads in this process.
    warm_start : Run or path, optional
        An earlier run to start from, and to report the changes since.
    fresh : bool, default False
        Ignore the checkpoint and the result in `out`.
    progress : bool, default True
        Show progress: in place in a notebook, and otherwise on standard error. Warnings are Python's
        own, and are given either way.

    Returns
    -------
    Run
        The answer. An infeasible problem is no error: see `Run.status` and `Run.message`.

    Raises
    ------
    InputError
        If the config or its data cannot be used. The message names the key, row and column.

    Examples
    --------
    >>> import bcdf
    >>> config = {
    ...     "kind": "cdo",
    ...     "pool": {"file": {"name": list("ABCD"), "spread_bp": [60, 90, 120, 200]}, "max_weight": 0.4},
    ...     "scenarios": {"count": 4000, "periods": 2, "seed": 1, "correlation": 0.3},
    ...     "structure": {"interest_rate": 0.04},
    ...     "tranches": [
    ...         {"name": "Equity", "spread_bp": 1500},
    ...         {"name": "Senior", "spread_bp": 100, "limit": 0.05},
    ...     ],
    ... }
    >>> deal = bcdf.run(config, overrides={"pool.min_income_bp": 100}, progress=False)
    >>> deal.status, list(deal.weights), len(deal.attachments["Senior"])
    ('solved', ['A', 'B', 'C', 'D'], 2)
    >>> deal.limits["Senior"]["default_probability"] <= 0.05
    True
    """
    temporary = (
        tempfile.TemporaryDirectory(prefix="bcdf-", ignore_cleanup_errors=True) if out is None else None
    )
    folder = out_folder(temporary.name if temporary else os.fspath(out or ""), "run")
    with Messages(files.join(folder, INPUTS), progress) as messages:
        source = python_source(config, overrides, messages.frames)
        earlier = None if warm_start is None else _folder_of(warm_start)
        launcher = Launcher(messages.emit)
        finished = solve(source, folder, launcher, warm_start=earlier, fresh=fresh, client=client)
        messages.warn(finished.result["warnings"])
        if finished.kept:
            text = f"The better result in {finished.kept} is kept. This one is in {finished.folder}."
            messages.warn([text])
        answer = Run(finished.folder, read_result(finished.folder), client)
        answer._temporary = temporary
        return answer


def open_run(folder: str | os.PathLike[str]) -> Run:
    """Open a stored run, whether Python or the command made it. Its input files are not needed.

    Parameters
    ----------
    folder : path
        The `out` of a run, a point of a sweep, or the folder of a recomputation, whose latest good run
        is opened. It may be an s3:// URL.

    Returns
    -------
    Run
        The stored answer.

    Examples
    --------
    >>> import tempfile
    >>> import bcdf
    >>> config = {
    ...     "kind": "general",
    ...     "data": {"claims": {"file": {"loss": [0, 1, 2, 7]}}},
    ...     "evaluate": "cvar(claims.loss, 0.5)",
    ... }
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = bcdf.run(config, folder, progress=False)
    ...     bcdf.open_run(folder).objective
    4.5
    """
    found = run_folder(folder)
    return Run(found, read_result(found))


def _folder_of(earlier: Run | str | os.PathLike[str]) -> str:
    """The folder of a run, which must still hold that run's result."""
    if not isinstance(earlier, Run):
        return os.fspath(earlier)
    if read_result(earlier.folder) != earlier.result:
        raise InputError(f"A later run has replaced this result in {earlier.folder}. Open it with open_run.")
    return earlier.folder


def _read_report(folder: str) -> str | None:
    try:
        return files.read_bytes(files.join(folder, REPORT)).decode(errors="replace")
    except FileNotFoundError:
        return None
