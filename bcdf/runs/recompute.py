"""Bring a structure up to date with today's inputs: `bcdf recompute`, and the scheduled deployment."""

from dataclasses import replace

from bcdf.errors import InputError
from bcdf.events import Notice, ignore
from bcdf.runs.config import ConfigSource, load_config
from bcdf.runs.folder import answers
from bcdf.runs.history import History
from bcdf.runs.inputs import Engines, load
from bcdf.runs.launcher import FinishedRun, Launcher
from bcdf.runs.lock import locked
from bcdf.runs.solve import Job, Steps, WarmStart, out_folder, read_warm_start

KEEP_STORES = 3


def recompute(
    source: ConfigSource, out: str, launcher: Launcher, *, keep_stores: int = KEEP_STORES
) -> FinishedRun:
    """Do nothing if nothing changed. Otherwise solve into a dated folder, warm from the last good answer."""
    if keep_stores < 1:
        raise InputError(f"--keep-stores must be 1 or more, not {keep_stores}.")
    config = load_config(source)
    loaded = load(config, launcher.emit)
    history = History(out_folder(out, "recompute"))
    with locked(history.home) as check_lock, Engines(config.cluster) as engines:
        latest = history.latest()
        job = Job(loaded, history.folder(history.new_name()))
        # The newest run counts too: a deal that was infeasible an hour ago still is.
        for name in filter(None, [latest, *history.names()[:1]]):
            result = history.result(name)
            if result and answers(result, config, loaded.model):
                steps = Steps(
                    replace(job, folder=history.folder(name)), Launcher(ignore), check_lock, launcher.started
                )
                if outcome := steps.finished(as_it_stands=True):  # the same inputs call for no trade
                    return _concluded(outcome, history, latest)

        def work() -> FinishedRun:
            warm = replace(job, warm_start=_warm_start(history, latest, config.problem.kind, launcher))
            outcome = Steps(warm, launcher, check_lock, launcher.started).run(engines)

            def conclude() -> FinishedRun:
                check_lock()
                concluded = _concluded(outcome, history, latest)
                if outcome.status == "solved" and (removed := history.prune_stores(keep_stores)):
                    launcher.emit(Notice(f"Removed the old scenario stores {', '.join(removed)}."))
                return concluded

            with launcher.stop.deferred():
                return launcher.task("latest", conclude)

        return launcher.flow("recompute", work)


def _concluded(outcome: FinishedRun, history: History, latest: str | None) -> FinishedRun:
    if outcome.status == "solved":
        history.move_latest(outcome.folder[len(history.folder("").location.rstrip("/")) + 1 :])
        return outcome
    return replace(outcome, kept=history.folder(latest).location if latest else None)


def _warm_start(history: History, latest: str | None, kind: str, launcher: Launcher) -> WarmStart | None:
    if latest is None:
        return None
    try:
        return read_warm_start(history.folder(latest).location, kind)
    except InputError as error:
        launcher.emit(Notice(f"{error} Starting cold.", warning=True))
        return None
