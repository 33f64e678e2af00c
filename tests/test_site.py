"""The built manual, as Chromium shows it."""

import functools
import shutil
import subprocess
import sys
import threading
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import pytest

import bcdf
from tests.report.conftest import browser  # noqa: F401
from tests.shared import ROOT

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """Its address on loopback."""
    folder = tmp_path_factory.mktemp("manual")
    for part in ("docs", "bcdf"):
        shutil.copytree(ROOT / part, folder / part, ignore=shutil.ignore_patterns("__pycache__"))
    shutil.copy(ROOT / "zensical.toml", folder)
    subprocess.run([sys.executable, "-m", "zensical", "build"], cwd=folder, capture_output=True, check=True)
    handler = functools.partial(SimpleHTTPRequestHandler, directory=folder / "site")
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}/"
        server.shutdown()


@pytest.fixture
def page(browser, site):  # noqa: F811
    """A page that fails its test if a script breaks, or if it asks another host for anything."""
    page, faults = browser.new_page(), []
    page.on("pageerror", lambda error: faults.append(str(error)))
    page.route(
        lambda url: not url.startswith(site), lambda route: (faults.append(route.request.url), route.abort())
    )
    yield page
    page.close()
    assert faults == []


def test_the_reference_has_every_public_name(site, page):
    page.goto(f"{site}reference.html")
    shown = page.locator("h2[id^='bcdf.']").evaluate_all("headings => headings.map(heading => heading.id)")
    assert sorted(shown) == sorted(f"bcdf.{name}" for name in bcdf.__all__ if name != "__version__")


def test_search_finds_a_concept(site, page):
    page.goto(f"{site}index.html", wait_until="networkidle")  # the index of the search loads last
    page.get_by_role("button", name="Search").click()
    page.get_by_placeholder("Search").fill("near misses")
    page.locator("a[href*='concepts.html'][href*='#']").first.click()
    page.wait_for_url("**/concepts.html*")
    assert (
        page.locator("img[src$='buffer.svg']").evaluate("image => image.decode().then(() => image.width)") > 0
    )
