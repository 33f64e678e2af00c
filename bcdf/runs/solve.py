"""One config solved into one folder, with a checkpoint after each step. Prefect only wraps these steps."""

import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

from bcdf import files
from bcdf.engine.native import one_thread
from bcdf.engine.waiting import Watcher
from bcdf.errors import InputError
from bcdf.events import Notice
from bcdf.interruption import finishing, optional
from bcdf.report.exhibits import Result, has_decision
from bcdf.runs import folder as folders
from bcdf.runs.config import ConfigSource, load_config
from bcdf.runs.folder import FORMAT_VERSION, RunFolder, answers, plain_data, provenance, result_sheets
from bcdf.runs.inputs import Engines, Loaded, Prepared, load, prepare
from bcdf.runs.launcher import FinishedRun, Launcher
from bcdf.runs.lock import locked
from bcdf.solver.checkpoints import Checkpoints
from bcdf.solver.descent import Control, drive
from bcdf.solver.integer.search import with_more_time
from bcdf.solver.state import State


@dataclass(frozen=True)
class WarmStart:
    folder: str
    result: Result


@dataclass(frozen=True)
class Job:
    loaded: Loaded
    folder: RunFolder
    warm_start: WarmStart | None = None
    fresh: bool = False


def solve(
    source: ConfigSource,
    out: str,
    launcher: Launcher,
    *,
    warm_start: str | None = None,
    fresh: bool = False,
    client: Any = None,
) -> FinishedRun:
    """Solve, resume, or return the answer that `out` already holds. Bad input leaves `out` untouched."""
    config = load_config(source)
    loaded = load(config, launcher.emit, source.assumptions)
    earlier = None if warm_start is None else read_warm_start(warm_start, config.problem.kind)
    folder = RunFolder.at(out_folder(out, "run"))
    with locked(folder.location) as check_lock, closing(Engines(config.cluster, client)) as engines:
        steps = Steps(Job(loaded, folder, earlier, fresh), launcher, check_lock, launcher.started)
        return steps.finished() or launcher.flow("solve", config, lambda: steps.run(engines))


def read_warm_start(location: str, kind: str) -> WarmStart:
    folder = folders.run_folder(location)
    result = folders.read_result(folder)
    if result.get("kind", kind) != kind:
        raise InputError(
            f"The result in {folder} is of kind {result['kind']!r}, so it cannot start a {kind!r}."
        )
    if not has_decision(result):
        raise InputError(f"The result in {folder} is {result.get('status')}, with no answer to start from.")
    return WarmStart(folder, result)


def out_folder(out: str, command: str) -> str:
    """The full location of `out`, unless it is another command's, whose stores and checkpoints would mix."""
    folder = folders.absolute_out(out)
    marks = {"run": folders.RESULT, "sweep": folders.FRONTIER, "recompute": folders.LATEST}
    names = files.list_names(folder)
    for other, mark in marks.items():
        if other != command and mark in names:
            raise InputError(f"{folder} is a folder of `bcdf {other}`: it holds {mark}. Use another --out.")
    return folder


class Steps:
    """Made by the holder of the folder's lock. A step that raises changes nothing, so it can be retried."""

    def __init__(self, job: Job, launcher: Launcher, check_lock: Callable[[], None], started: float) -> None:
        self._job, self._launcher, self._check_lock, self._started = job, launcher, check_lock, started
        self._config, self._model = job.loaded.config, job.loaded.model
        # Under a cap on turnover, the problem also depends on what is held at the start.
        self._traded_from = self._model.trade_from(job.warm_start.result) if job.warm_start else None
        problem = self._model.fingerprint
        if self._traded_from is not None:
            problem = files.json_digest([problem, self._traded_from])
        self._checkpoints = Checkpoints(job.folder.checkpoints, problem)
        self._earlier = job.folder.earlier_result(launcher.emit)
        checkpoint = None if job.fresh else self._checkpoints.load(launcher.emit)
        earlier = self._earlier or {}
        if folders.predates_notches(earlier) and earlier["fingerprint"] != self._model.fingerprint:
            text = (
                "The earlier run in this folder read each rating as its letter grade. To resume it or to "
                "keep its answer, add --set pool.ratings.notches=letter."
            )
            launcher.emit(Notice(text, warning=True))
        self._state = checkpoint.state if checkpoint else None
        limit = self._config.problem.solver.time_limit
        self._time_limit = None if limit is None else f"solver.time_limit of {limit:g} s was reached"
        if self._state is not None and limit is not None:
            self._state = with_more_time(self._state)
        self._before: dict[str, Any] = {"solve_seconds": 0.0, "total_seconds": 0.0, "warnings": []}
        self._before["warm_start"] = job.warm_start and job.warm_start.folder
        if checkpoint:
            self._before |= checkpoint.notes
        self._resumed = checkpoint is not None
        self._was_done = self._state is not None and self._state.done
        self._inputs: Prepared | None = None
        self._assumed: list[str] = []  # over every engine, as a model may say a thing only once
        self._solving_since: float | None = None

    def finished(self, *, allow_stale: bool = False) -> FinishedRun | None:
        """The folder's result, if it already answers this job.

        With `allow_stale`, it may have traded from other holdings, lack parts that a stop left out, or have
        a gap that more time could narrow.
        """
        job, result = self._job, self._earlier
        may_go_on = self._state is not None and not self._state.done
        if job.fresh or result is None or (may_go_on and not allow_stale):
            return None
        if not allow_stale and (result.get("traded_from") != self._traded_from or "left_out" in result):
            return None
        final = result.get("status") in ("solved", "infeasible", "unbounded")
        if not (final and answers(result, self._config, self._model) and job.folder.is_whole(result)):
            return None
        folder, sheets = job.folder.location, result_sheets(self._model, result)
        return FinishedRun(result["status"], result["message"], folder, result, sheets, reused=True)

    def run(self, engines: Engines) -> FinishedRun:
        launcher, self._engines = self._launcher, engines
        launcher.task("scenarios", self._prepare)
        with launcher.stop.deferred():
            state = self._state
            if state is None:
                state = launcher.task("set up", self._set_up)
            else:
                launcher.emit(Notice(f"Resuming from the checkpoint after {state.passes:,} passes."))
            seconds = self._config.problem.solver.checkpoint_seconds
            stop, save = self._reason_to_stop, self._save_checkpoint
            control = Control(launcher.emit, stop, save, seconds, self._interrupted, self._time_limit)
            drive(state, self._step, control, launcher.task)
            return launcher.task("result", self._publish)

    def _prepare(self) -> None:
        with self._prepared():
            pass

    def _set_up(self) -> State:
        warm_start = self._job.warm_start
        if warm_start:
            self._launcher.emit(Notice(f"Starting from the answer in {warm_start.folder}."))
        with self._prepared():
            state = self._model.start(warm_start.result if warm_start else None)
        self._check_lock()
        self._checkpoints.clear()  # ignored by --fresh, or all damaged
        self._save_checkpoint(state)
        return state

    def _step(self, state: State, control: Control) -> State:
        with self._prepared():
            return self._model.step(state, control)

    def _publish(self) -> FinishedRun:
        assert self._state is not None
        job, model = self._job, self._model
        # A run that only has its result to complete must get to do so, however short its time limit is.
        should_stop = self._interrupted if self._was_done else self._reason_to_stop
        with self._prepared(), finishing(should_stop) as finish:
            answer = plain_data(model.result(self._state))
            solve_seconds = self._seconds()["solve_seconds"]
            if job.warm_start and has_decision(answer):
                compare = partial(model.changes, job.warm_start.result, answer)
                if (changes := optional(compare, "the changes since the earlier answer")) is not None:
                    answer["changes"] = {"since": job.warm_start.folder, **plain_data(changes)}
        assert self._inputs is not None
        warnings = [*job.loaded.warnings, *self._before["warnings"], *answer.get("warnings", [])]
        warnings += self._inputs.engine.warnings
        if finish.left_out:
            answer["left_out"] = finish.left_out
            warnings.append(f"This result lacks {' and '.join(finish.left_out)}: {should_stop()}.")
        result = {
            "format_version": FORMAT_VERSION,
            "kind": self._config.problem.kind,
            **answer,
            "warnings": list(dict.fromkeys(warnings)),
            "assumptions": list(dict.fromkeys([*job.loaded.assumptions, *self._assumed])),
            "timing": {**answer.get("timing", {}), **self._seconds(), "solve_seconds": solve_seconds},
            "resumed": self._resumed,
            "warm_start": self._before["warm_start"],
            **({} if self._traded_from is None else {"traded_from": self._traded_from}),
            "stores": answer.get("stores", self._inputs.stores),  # a model may grow its sample as it solves
            "stores_folder": job.folder.relative_stores,
            **provenance(self._config, model.fingerprint, model.inputs, self._inputs.engine),
        }
        self._check_lock()
        resumable = not self._state.done or bool(finish.left_out)
        # A final result is never written again, so its charts are skipped only on a signal.
        with finishing(should_stop if resumable else self._interrupted):
            folder, written = job.folder.publish(model, result, self._launcher.emit)
        if result["status"] == "solved":
            self._checkpoints.clear_others()
        kept = None if folder == job.folder.location else job.folder.location
        status, message, sheets = written["status"], written["message"], result_sheets(model, written)
        return FinishedRun(status, message, folder, written, sheets, resumable=resumable, kept=kept)

    @contextmanager
    def _prepared(self) -> Iterator[None]:
        """Have the model bound to a working engine."""
        with self._engines.current(Watcher(self._launcher.emit, self._reason_to_stop)) as engine:
            if self._inputs is None or engine is not self._inputs.engine:
                self._inputs = prepare(self._job.loaded, self._job.folder.stores, engine, self._launcher.emit)
                self._solving_since = self._solving_since or self._inputs.stored_at
                self._assumed += self._inputs.assumptions
                # A store of an earlier release does not repeat the warnings of its import.
                warnings = [*self._before["warnings"], *self._inputs.warnings]
                self._before["warnings"] = list(dict.fromkeys(warnings))
            with one_thread():
                yield

    def _interrupted(self) -> str | None:
        return self._launcher.stop.reason

    def _reason_to_stop(self) -> str | None:
        limit, since = self._config.problem.solver.time_limit, self._solving_since
        if limit is not None and since is not None and time.monotonic() - since >= limit:
            return self._interrupted() or self._time_limit
        return self._interrupted()

    def _seconds(self) -> dict[str, float]:
        """The time of this process, added to that of the ones that it resumes."""
        assert self._solving_since is not None
        now = time.monotonic()
        return {
            "solve_seconds": self._before["solve_seconds"] + now - self._solving_since,
            "total_seconds": self._before["total_seconds"] + now - self._started,
        }

    def _save_checkpoint(self, state: State) -> None:
        self._check_lock()
        self._checkpoints.save(state, {**self._before, **self._seconds()})
        self._state = state
