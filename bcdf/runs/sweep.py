"""One solve for each combination of some config values, on shared stores: `bcdf sweep`."""

import itertools
import json
import math
import re
import time
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any

from bcdf import files
from bcdf.errors import InputError
from bcdf.events import Event, Notice
from bcdf.report.sheets import Sheet, csv_bytes
from bcdf.report.text import without_credentials
from bcdf.runs import folder as folders
from bcdf.runs.config import ConfigSource, load_config
from bcdf.runs.folder import ATTEMPT, FORMAT_VERSION, FRONTIER, RunFolder
from bcdf.runs.inputs import Engines, load
from bcdf.runs.launcher import FinishedRun, Launcher
from bcdf.runs.lock import locked
from bcdf.runs.solve import Job, Steps, out_folder

MOST_POINTS = 1000

_COLUMNS = ("status", "objective", "gap", "passes", "solve_seconds", "folder")


@dataclass(frozen=True)
class _SweepPoint:
    values: Mapping[str, Any]
    job: Job


def sweep(
    source: ConfigSource,
    out: str,
    over: Mapping[str, Sequence[Any]],
    launcher: Launcher,
    *,
    fresh: bool = False,
) -> FinishedRun:
    """Every point starts cold, so it has the answer that `bcdf run` gives for the same values."""
    home = out_folder(out, "sweep")
    points = _points(source, home, over, launcher, fresh)
    config = points[0].job.loaded.config
    with locked(home) as check_lock, closing(Engines(config.cluster)) as engines:
        return launcher.flow("sweep", config, lambda: _solve_all(points, home, launcher, engines, check_lock))


def _points(
    source: ConfigSource, home: str, over: Mapping[str, Sequence[Any]], launcher: Launcher, fresh: bool
) -> list[_SweepPoint]:
    """All configs are checked before any is solved."""
    if not over:
        raise InputError("A sweep needs a key and its values, such as --over pool.min_income_bp=80,100,120.")
    for key, values in over.items():
        if key.startswith("cluster."):
            raise InputError(f"--over {key}: a sweep runs on one cluster. Give the key with --set.")
        if not values or len({_text(value) for value in values}) < len(values):
            raise InputError(f"--over {key} needs one or more values, each given once.")
    if (count := math.prod(len(values) for values in over.values())) > MOST_POINTS:
        raise InputError(f"--over gives {count:,} points, which is more than the limit of {MOST_POINTS:,}.")
    said: set[Event] = set()

    def emit_once(event: Event) -> None:
        if event not in said:
            said.add(event)
            launcher.emit(event)

    points = []
    for combination in itertools.product(*over.values()):
        values_by_key = dict(zip(over, combination, strict=True))
        config = load_config(replace(source, overrides={**source.overrides, **values_by_key}))
        folder = RunFolder.at(files.join(home, "points", _folder_name(values_by_key)))
        job = Job(load(config, emit_once), replace(folder, stores=RunFolder.at(home).stores), fresh=fresh)
        points.append(_SweepPoint(without_credentials(values_by_key), job))
    return points


def _solve_all(
    points: Sequence[_SweepPoint],
    home: str,
    launcher: Launcher,
    engines: Engines,
    check_lock: Callable[[], None],
) -> FinishedRun:
    rows, resumable = [], False
    for number, point in enumerate(points, 1):
        launcher.stop.check()
        launcher.emit(Notice(f"Point {number} of {len(points)}: {_label(point.values)}"))
        steps = Steps(point.job, launcher, check_lock, time.monotonic())
        outcome = steps.finished() or steps.run(engines)
        if outcome.status != "solved":
            launcher.emit(Notice(f"{_label(point.values)}: {outcome.message}", warning=True))
        resumable = resumable or outcome.resumable
        rows.append(_row(point, outcome, home))
    launcher.stop.check()
    keys, statuses = list(points[0].values), [row["status"] for row in rows]
    # Infeasible points are part of a frontier. Stopped and failed ones leave a hole in it.
    status = min(statuses, key=("failed", "limit", "solved", "infeasible", "unbounded").index)
    counts = ", ".join(f"{count} {word}" for word, count in Counter(statuses).items())
    message = f"Points: {counts}."
    frontier = {"format_version": FORMAT_VERSION, "status": status, "keys": keys, "points": rows}
    cells = [[*map(_cell, row["values"].values()), *(row[column] for column in _COLUMNS)] for row in rows]
    sheet = Sheet((*keys, *_COLUMNS), cells)

    def publish_frontier() -> FinishedRun:
        check_lock()
        earlier = folders.read_document(files.join(home, FRONTIER))
        attempt = files.join(home, ATTEMPT)
        folder = home if folders.may_replace(frontier, earlier) else attempt
        written = folders.publish(folder, frontier, {"frontier.csv": csv_bytes(sheet)}, FRONTIER)
        if folder == home:
            folders.withdraw(attempt, FRONTIER)
        outcome = FinishedRun(status, message, folder, written, {"frontier": sheet})
        return replace(outcome, resumable=resumable, kept=None if folder == home else home)

    return launcher.task("frontier", publish_frontier)


def _row(point: _SweepPoint, outcome: FinishedRun, home: str) -> dict[str, Any]:
    return {
        "values": point.values,
        **{key: outcome.result.get(key) for key in ("status", "message", "objective", "gap", "passes")},
        "solve_seconds": outcome.result["timing"]["solve_seconds"],
        "folder": outcome.folder[len(home) + 1 :],
    }


def _text(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value, default=str)


def _cell(value: Any) -> str | float:
    return value if isinstance(value, int | float) and not isinstance(value, bool) else _text(value)


def _label(values: Mapping[str, Any]) -> str:
    return ",".join(f"{key}={_text(value)}" for key, value in values.items())


def _folder_name(values: Mapping[str, Any]) -> str:
    """The label, if every file system takes it as it is. Otherwise part of it, and a digest."""
    label = _label(values)
    safe = re.sub(r"[^a-z0-9_.,=-]", "_", without_credentials(label).lower())[:100]
    return label if safe == label else f"{safe}-{files.json_digest(label)[:8]}"
