import pytest

from tests.engine.processes import Cluster


@pytest.fixture
def cluster(tmp_path):
    """A scheduler with no worker yet."""
    with Cluster(tmp_path) as started:
        yield started
