"""What a Prefect server has on record of bcdf's flows. It answers with a page of 200 at a time."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, TypeVar
from uuid import UUID

from prefect.client.orchestration import SyncPrefectClient
from prefect.client.schemas import filters
from prefect.client.schemas.objects import FlowRun, StateType
from prefect.client.schemas.responses import DeploymentResponse
from prefect.client.schemas.sorting import DeploymentSort, FlowRunSort

T = TypeVar("T")

_FLOWS = filters.FlowFilter(name=filters.FlowFilterName(any_=["bcdf-solve", "bcdf-sweep", "bcdf-recompute"]))
_UNFINISHED = [StateType.PENDING, StateType.RUNNING, StateType.CANCELLING, StateType.PAUSED]


class Records:
    """Those of some deployments, or with None, of all bcdf's flows."""

    def __init__(self, client: SyncPrefectClient, deployments: Sequence[UUID] | None) -> None:
        self.client = client
        ids = filters.DeploymentFilterId(any_=list(deployments)) if deployments else None
        self._filters: dict[str, Any] = {
            "flow_filter": _FLOWS,
            "deployment_filter": filters.DeploymentFilter(id=ids) if ids else None,
        }

    def deployments(self) -> list[DeploymentResponse]:
        return list(
            _pages(partial(self.client.read_deployments, sort=DeploymentSort.ID_DESC, **self._filters))
        )

    def runs(
        self, states: Sequence[StateType], sort: FlowRunSort = FlowRunSort.ID_DESC, **conditions: Any
    ) -> Iterator[FlowRun]:
        """`conditions` are further fields of Prefect's FlowRunFilter."""
        state = filters.FlowRunFilterState(type=filters.FlowRunFilterStateType(any_=list(states)))
        chosen = filters.FlowRunFilter(state=state, **conditions)
        return _pages(partial(self.client.read_flow_runs, flow_run_filter=chosen, sort=sort, **self._filters))

    def unfinished(self) -> list[FlowRun]:
        return list(self.runs(_UNFINISHED))


def _pages(read: Callable[..., list[T]]) -> Iterator[T]:
    offset = 0
    while page := read(offset=offset):
        yield from page
        offset += len(page)
