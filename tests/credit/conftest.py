import pytest

from bcdf.engine.threads import ThreadEngine


@pytest.fixture
def engine():
    with ThreadEngine(2) as engine:
        yield engine
