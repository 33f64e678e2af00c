import pytest

from bcdf.scenarios.tables import delimited


@pytest.fixture(params=["fast", "careful", "tiny blocks"])
def each_path(request, monkeypatch):
    """Whichever parser takes a row, and wherever a block ends, the answer is the same."""
    if request.param == "careful":
        monkeypatch.setattr(delimited, "parse_with_arrow", lambda *arguments: None)
    if request.param == "tiny blocks":
        monkeypatch.setattr(delimited, "BLOCK_CHARACTERS", 2)


@pytest.fixture
def save(tmp_path):
    """Write text or bytes to a file whose name says nothing of its format."""

    def write(content):
        path = tmp_path / "table"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write
