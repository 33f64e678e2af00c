"""Bring a structure up to date with today's inputs: `bcdf recompute`, and the scheduled deployment.

Its folder holds the dated runs, a pointer to the last good one, the stores that they share, and a record of
the last attempt.
"""

import datetime
import re
from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import asdict, dataclass, replace
from itertools import count, islice
from pathlib import Path

from bcdf import files
from bcdf.errors import InputError
from bcdf.events import Notice
from bcdf.report.exhibits import Result
from bcdf.report.text import without_credentials
from bcdf.runs.config import ConfigSource, load_config
from bcdf.runs.failures import describe_error
from bcdf.runs.folder import (
    FORMAT_VERSION,
    LATEST,
    RESULT,
    RunFolder,
    answers,
    json_bytes,
    read_document,
    utc_now,
)
from bcdf.runs.inputs import Engines, Loaded, load
from bcdf.runs.launcher import FinishedRun, Launcher, Stopped
from bcdf.runs.lock import FolderInUseError, locked
from bcdf.runs.solve import Job, Steps, WarmStart, out_folder, read_warm_start
from bcdf.scenarios.manifest import MANIFEST, UNFINISHED

KEEP_STORES = 3
CONFIRMED = "confirmed.json"  # when a recomputation last found `latest` to be of the current inputs
LAST_ATTEMPT = "last_attempt.json"

_DATED = re.compile(r"\d{4}-\d\d-\d\dT\d{6}Z(_\d+)?")
_NAMED_BY_DIGEST = re.compile(r"(.+-)?[0-9a-f]{12,}(\.zarr)?")


@dataclass(frozen=True)
class Attempt:
    started: str  # in UTC
    status: str = "running"  # then a result's status, or "stopped" or "failed" if it ended with no result
    message: str | None = None  # why it is not solved


@dataclass(frozen=True)
class Confirmation:
    """When the latest run was last solved or found up to date, and for which config, if on record."""

    at: str | None = None
    source: ConfigSource | None = None


@dataclass(frozen=True)
class History:
    home: str

    def folder(self, name: str) -> RunFolder:
        """Checkpoints are shared too, so that a run resumes the one before it that did not finish."""
        return replace(RunFolder.at(self.home), location=files.join(self.home, "runs", name))

    def names(self) -> list[str]:
        """The dated runs, newest first."""
        listed = files.list_names(files.join(self.home, "runs"))
        return sorted(filter(_DATED.fullmatch, listed), reverse=True)

    def new_name(self) -> str:
        now, taken = datetime.datetime.now(datetime.UTC).strftime("%Y-%m-%dT%H%M%SZ"), self.names()
        return next(name for n in count(1) if (name := now if n == 1 else f"{now}_{n}") not in taken)

    def result(self, name: str) -> Result | None:
        try:
            return read_document(files.join(self.folder(name).location, RESULT))
        except InputError:
            return None

    def latest(self) -> str | None:
        pointer = read_document(files.join(self.home, LATEST))
        return pointer["run"].removeprefix("runs/") if pointer else None

    def confirmation(self) -> Confirmation:
        with suppress(InputError):
            note = read_document(files.join(self.home, CONFIRMED))
            if note and note.get("run") == f"runs/{self.latest()}":
                source = ConfigSource(note["config"], note["overrides"]) if "config" in note else None
                return Confirmation(note.get("at"), source)
        return Confirmation()

    def last_attempt(self) -> Attempt | None:
        record = read_document(files.join(self.home, LAST_ATTEMPT))
        return Attempt(record["started"], record["status"], record["message"]) if record else None

    def record(self, attempt: Attempt) -> None:
        """Only for the holder of the lock."""
        record = {"format_version": FORMAT_VERSION, **asdict(attempt)}
        with suppress(OSError):  # a full disk can still show that nothing has changed
            files.write_atomic(files.join(self.home, LAST_ATTEMPT), json_bytes(record))

    def move_latest(self, name: str, source: ConfigSource) -> None:
        """Point `latest` at a run that answers `source` as it is now, and note the time."""
        pointer = {"format_version": FORMAT_VERSION, "run": f"runs/{name}"}
        if self.latest() != name:
            files.write_atomic(files.join(self.home, LATEST), json_bytes(pointer))
        overrides = {key: value for key, value in source.overrides.items() if key.split(".")[0] != "cluster"}
        note = {**pointer, "at": utc_now(), "config": files.absolute(source.file), "overrides": overrides}
        with suppress(OSError):  # the result then only looks older than it is
            files.write_atomic(files.join(self.home, CONFIRMED), json_bytes(without_credentials(note)))
        if not files.is_remote(self.home):
            new = Path(self.home, ".latest.new")
            with suppress(OSError):  # latest.json is what counts, and not every file system has links
                new.unlink(missing_ok=True)
                new.symlink_to(Path("runs", name), target_is_directory=True)
                new.replace(Path(self.home, "latest"))

    def prune_stores(self, keep: int) -> list[str]:
        """Remove the stores that bcdf wrote here and that none of the last `keep` solved runs reads."""
        saved = (self.result(name) for name in self.names())
        solved = (result for result in saved if result and result["status"] == "solved")
        newest = [self.result(self.latest() or ""), *islice(solved, keep)]
        used = {Path(store).name for result in newest if result for store in result["stores"]}
        stores = RunFolder.at(self.home).stores
        unused = [name for name in files.list_names(stores) if _NAMED_BY_DIGEST.fullmatch(name)]
        unused = [name for name in unused if name not in used]
        for name in unused:
            _remove_store(files.join(stores, name))
        return unused


def _remove_store(location: str) -> None:
    """In such an order that a kill leaves a half-written store, which a later run may write again."""
    files.write_atomic(files.join(location, UNFINISHED), "This scenario store is being removed.\n")
    for name in sorted(files.file_sizes(location), key=lambda name: name != MANIFEST):
        if name != UNFINISHED:
            files.remove(files.join(location, name))
    for name in files.list_names(location):
        if name != UNFINISHED:
            files.remove_tree(files.join(location, name))
    files.remove_tree(location)


def recompute(
    source: ConfigSource, out: str, launcher: Launcher, *, keep_stores: int = KEEP_STORES
) -> FinishedRun:
    """Do nothing if nothing changed. Otherwise solve into a dated folder, warm from the last good answer."""
    if keep_stores < 1:
        raise InputError(f"--keep-stores must be 1 or more, not {keep_stores}.")
    history = History(out_folder(out, "recompute"))
    # Bad input creates no folder. Where there is an answer already, it is on record as a failed attempt.
    loaded = None if history.latest() else load(load_config(source), launcher.emit)
    with locked(history.home) as check_lock:
        started = utc_now()
        history.record(Attempt(started))
        try:
            loaded = loaded or load(load_config(source), launcher.emit)
            outcome = _bring_up_to_date(source, loaded, history, launcher, check_lock, keep_stores)
        except (Exception, Stopped) as error:
            if not isinstance(error, FolderInUseError):  # the record is now that of the run which took over
                status = "stopped" if isinstance(error, Stopped) else "failed"
                history.record(Attempt(started, status, describe_error(error)))
            raise
        history.record(
            Attempt(started, outcome.status, None if outcome.status == "solved" else outcome.message)
        )
        return outcome


def _bring_up_to_date(
    source: ConfigSource,
    loaded: Loaded,
    history: History,
    launcher: Launcher,
    check_lock: Callable[[], None],
    keep_stores: int,
) -> FinishedRun:
    config, latest = loaded.config, history.latest()
    job = Job(loaded, history.folder(history.new_name()))

    def concluded(outcome: FinishedRun) -> FinishedRun:
        if outcome.status == "solved":
            history.move_latest(outcome.folder[len(history.folder("").location.rstrip("/")) + 1 :], source)
            return outcome
        return replace(outcome, kept=history.folder(latest).location if latest else None)

    # The newest run counts too: a deal that was infeasible an hour ago still is.
    for name in filter(None, [latest, *history.names()[:1]]):
        result = history.result(name)
        if result and answers(result, config, loaded.model):
            earlier = replace(job, folder=history.folder(name))
            steps = Steps(earlier, Launcher(), check_lock, launcher.started)
            if outcome := steps.finished(allow_stale=True):  # the same inputs call for no trade
                return concluded(outcome)

    def work() -> FinishedRun:
        warm = replace(job, warm_start=_warm_start(history, latest, config.problem.kind, launcher))
        outcome = Steps(warm, launcher, check_lock, launcher.started).run(engines)

        def conclude() -> FinishedRun:
            check_lock()
            finished = concluded(outcome)
            if outcome.status == "solved" and (removed := history.prune_stores(keep_stores)):
                launcher.emit(Notice(f"Removed the old scenario stores {', '.join(removed)}."))
            return finished

        with launcher.stop.deferred():
            return launcher.task("latest", conclude)

    with closing(Engines(config.cluster)) as engines:
        return launcher.flow("recompute", config, work)


def _warm_start(history: History, latest: str | None, kind: str, launcher: Launcher) -> WarmStart | None:
    if latest is None:
        return None
    try:
        return read_warm_start(history.folder(latest).location, kind)
    except InputError as error:
        launcher.emit(Notice(f"{error} Starting cold.", warning=True))
        return None
