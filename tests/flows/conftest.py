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
