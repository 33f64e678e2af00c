import pytest

from tests.flows.api import Api


@pytest.fixture
def api(prefect_server):
    return Api(prefect_server)


@pytest.fixture
def connected(api, monkeypatch):
    """The API of the server that this process and its children report to."""
    from prefect.settings import PREFECT_API_URL, temporary_settings

    from bcdf.flows.command import send_pending

    monkeypatch.setenv("PREFECT_API_URL", api.url)
    with temporary_settings({PREFECT_API_URL: api.url}):
        yield api
        send_pending()


@pytest.fixture
def deployment(connected, tmp_path):
    """A deployment with one slot, which nothing serves."""
    flow = connected.call("POST", "/flows/", {"name": "bcdf-recompute"})
    fields = {
        "flow_id": flow["id"],
        "name": tmp_path.name,
        "parameters": {"config": str(tmp_path / "deal.toml"), "out": str(tmp_path)},
        "enforce_parameter_schema": False,
        "concurrency_limit": 1,
        "concurrency_options": {"collision_strategy": "CANCEL_NEW"},
    }
    created = connected.call("POST", "/deployments/", fields)
    yield created
    connected.call("DELETE", f"/deployments/{created['id']}")
