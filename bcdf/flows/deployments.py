"""The flows that deployments run. Their parameters are those of the commands of the same names."""

import signal
from collections.abc import Callable
from functools import partial
from typing import Any

from prefect import State, flow
from prefect.runtime import deployment

from bcdf.flows.deployed_run import conclude_deployed
from bcdf.flows.retries import retried
from bcdf.flows.tasks import FlowRunLauncher
from bcdf.runs import recompute as recomputing
from bcdf.runs import solve as solving
from bcdf.runs import sweep as sweeping
from bcdf.runs.config import ConfigSource
from bcdf.runs.launcher import FinishedRun, Launcher


@flow(name="bcdf-solve", persist_result=False)
def solve(
    config: str,
    out: str,
    overrides: dict[str, Any] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    warm_start: str | None = None,
    fresh: bool = False,
) -> State:
    """Solve a config into a folder, or resume the run that is there.

    Parameters
    ----------
    config : str
        The TOML file. In a deployment, give an absolute path or an ``s3://`` URL, as the worker sees it.
    out : str
        The run folder.
    overrides : dict, optional
        Config values by dotted key, as ``--set`` gives them.
    workers : int, optional
        Start this many local Dask workers.
    scheduler : str, optional
        The address of a running Dask scheduler.
    warm_start : str, optional
        The folder of an earlier run, whose answer is the start.
    fresh : bool, default False
        Ignore the checkpoints in `out`.

    Returns
    -------
    prefect.State
        The flow run's final state. A caller gets the result's folder, or an error unless it is solved.

    Examples
    --------
    >>> from bcdf.flows.deployments import solve
    >>> places = {"config": "/data/deal/cdo.toml", "out": "/data/deal/solve"}
    >>> solve.to_deployment("desk", parameters=places).full_name
    'bcdf-solve/desk'
    """
    source = ConfigSource(config, overrides or {}, workers, scheduler or None)
    work = partial(solving.solve, source, out, warm_start=warm_start or None, fresh=fresh)
    return _conclude(work, config=config, out=out, warm_start=warm_start or None)


@flow(name="bcdf-sweep", persist_result=False)
def sweep(
    config: str,
    out: str,
    over: dict[str, list[Any]],
    overrides: dict[str, Any] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    fresh: bool = False,
) -> State:
    """Solve a config for each combination of the values in `over`, on shared scenarios.

    Parameters
    ----------
    config : str
        The TOML file. In a deployment, give an absolute path or an ``s3://`` URL, as the worker sees it.
    out : str
        The folder for the frontier and its points.
    over : dict of str to list
        The values of each dotted config key.
    overrides : dict, optional
        Config values by dotted key, as ``--set`` gives them.
    workers : int, optional
        Start this many local Dask workers.
    scheduler : str, optional
        The address of a running Dask scheduler.
    fresh : bool, default False
        Ignore the checkpoints in `out`.

    Returns
    -------
    prefect.State
        The flow run's final state. A caller gets the result's folder, or an error unless it is solved.

    Examples
    --------
    >>> from bcdf.flows.deployments import sweep
    >>> places = {"config": "/data/deal/cdo.toml", "out": "/data/deal/sweep"}
    >>> over = {"pool.min_income_bp": [80, 100]}
    >>> sweep.to_deployment("desk", parameters={**places, "over": over}).full_name
    'bcdf-sweep/desk'
    """
    source = ConfigSource(config, overrides or {}, workers, scheduler or None)
    return _conclude(partial(sweeping.sweep, source, out, over, fresh=fresh), config=config, out=out)


@flow(name="bcdf-recompute", persist_result=False)
def recompute(
    config: str,
    out: str,
    overrides: dict[str, Any] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    keep_stores: int = recomputing.KEEP_STORES,
) -> State:
    """Solve again, warm, if the config or its input files have changed, and report what changed.

    Parameters
    ----------
    config : str
        The TOML file. In a deployment, give an absolute path or an ``s3://`` URL, as the worker sees it.
    out : str
        The folder for the dated runs and ``latest``.
    overrides : dict, optional
        Config values by dotted key, as ``--set`` gives them.
    workers : int, optional
        Start this many local Dask workers.
    scheduler : str, optional
        The address of a running Dask scheduler.
    keep_stores : int, default 3
        Keep the scenario stores of this many solved runs.

    Returns
    -------
    prefect.State
        The flow run's final state. A caller gets the result's folder, or an error unless it is solved.

    Examples
    --------
    >>> from bcdf.flows.deployments import recompute
    >>> places = {"config": "/data/deal/cdo.toml", "out": "/data/deal/recompute"}
    >>> recompute.to_deployment("desk", cron="0 6 * * 1-5", parameters=places).full_name
    'bcdf-recompute/desk'
    """
    source = ConfigSource(config, overrides or {}, workers, scheduler or None)
    work = partial(recomputing.recompute, source, out, keep_stores=keep_stores)
    return _conclude(work, config=config, out=out)


def _conclude(work: Callable[[Launcher], FinishedRun], **locations: str | None) -> State:
    launcher = FlowRunLauncher()
    job = partial(retried, partial(work, launcher), launcher)
    if deployment.id:
        return conclude_deployed(launcher, job, locations)
    state = launcher.conclude(job)
    if launcher.stop.received and not state.is_completed():
        signal.raise_signal(launcher.stop.received)  # the checkpoint is safe, so the caller may now have it
    return state
