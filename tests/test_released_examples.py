"""The Python blocks of the first release's manual. They are never edited, and must keep working."""

import pytest

from tests.shared import CASES

pytestmark = pytest.mark.slow

PAGES = ["readme", "conventions", "inputs", "library", "stores"]


@pytest.mark.parametrize("page", PAGES)
def test_the_examples_still_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "docs"}
    exec(
        compile((CASES / "released_examples" / f"{page}.txt").read_text(encoding="utf-8"), page, "exec"),
        names,
    )
    if page in ("readme", "library"):
        assert names["result"].success
