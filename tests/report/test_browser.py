"""The page as Chromium shows it."""

import csv
import json

import numpy as np
import pytest

import bcdf
from bcdf.cli.main import main
from bcdf.report.exhibits import Axis, Band, Bar, Bars, Chart, Exhibits, Line, Marker, Text, Topic
from bcdf.report.page import render
from tests.runs.deals import QUICK, result_in, simulated_deal

pytestmark = pytest.mark.slow

NAMES = ["<script>alert(1)</script>", '"><img src=x onerror=alert(2)>', "{{ 7 * 7 }} &amp; Müller", "W" * 90]
TRANCHE = "</title></svg><script>alert(3)</script>"


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """A validated run whose names, sectors and one tranche would be markup if they were not escaped."""
    folder = tmp_path_factory.mktemp("report")
    config = simulated_deal(folder / "deal")
    header, *rows = csv.reader((config.parent / "pool.csv").read_text().splitlines())
    rows = [[NAMES[i] if i < len(NAMES) else row[0], *row[1:], NAMES[i % 2]] for i, row in enumerate(rows)]
    with (config.parent / "pool.csv").open("w", newline="", encoding="utf-8") as stream:
        csv.writer(stream).writerows([[*header, "sector"], *rows])
    config.write_text(config.read_text().replace('"T3"', json.dumps(TRANCHE)))
    assert main(["run", str(config), "--out", str(folder / "out"), *QUICK]) == 0
    assert main(["validate", str(folder / "out"), "--count", "5000"]) == 0
    return folder / "out"


def test_names_stay_text_and_the_answer_comes_first(run, opened):
    result = result_in(run)
    with opened(run / "report.html") as page:
        assert page.locator("script, img, iframe, object, [style]").count() == 0
        cells = page.locator("td").all_text_contents()
        assert {*NAMES, TRANCHE} <= set(cells)
        assert all(f"{x:.2%}" in cells for points in result["attachments"].values() for x in points)
        cost = page.locator(".figures strong").first
        assert (cost.inner_text(), cost.bounding_box()["y"] < 300) == (f"{result['objective']:,.2f} bp", True)
        assert "local optimum" in page.locator("header").inner_text()
        assert page.locator("h2").all_inner_texts()[:3] == ["Structure", "Validation", "Limits"]
        assert page.evaluate("getComputedStyle(document.querySelector('.figures')).display") == "grid"


def test_the_policy_stops_a_script_that_got_into_the_page(run, opened, tmp_path):
    file = tmp_path / "edited.html"
    edited = (
        (run / "report.html").read_text(encoding="utf-8").replace("<h1>", "<script>alert(4)</script><h1>")
    )
    file.write_text(edited, encoding="utf-8")
    with pytest.raises(AssertionError, match="inline script"), opened(file):
        pass


def test_a_phone_needs_no_sideways_scrolling_of_the_page(run, opened):
    with opened(run / "report.html", width=360) as page:
        page.evaluate("document.querySelectorAll('details').forEach(one => one.open = true)")
        assert page.evaluate("document.documentElement.scrollWidth") == 360
        assert page.locator(".plot text").first.bounding_box()["height"] >= 11


def test_printing_shows_what_is_folded(run, opened):
    with opened(run / "report.html") as page:
        folded = page.locator("details").first
        before = folded.bounding_box()["height"]
        page.emulate_media(media="print")
        assert folded.bounding_box()["height"] > 5 * before


def test_charts_put_values_where_their_axes_say(run, opened, tmp_path):
    chart = Chart(
        "Curves",
        Axis("x", lowest=-2, highest=6),
        Axis("y", log=True),
        [Line("a", [-2, 0, 4, np.nan], [1, 100, 1e4, 5], dots=True), Line("empty", [], [])],
        [Band("b", [-2, 6], [0, 0], [10, 10], step=True)],
        [Marker("m", 2.0)],
    )
    bars = Bars("Bars", [Bar("long", 3.0, "3", mark=1.0), Bar("short", -1.0, "-1", interval=(-1.0, 0.0))])
    exhibits = Exhibits("Any model", topics=[Topic("All", [chart, bars, Chart("None", Axis(""), Axis(""))])])
    (tmp_path / "page.html").write_bytes(render(exhibits, Text("Solved", "good"), [], result_in(run)))

    def middle(locator, start, size):
        return locator.bounding_box()[start] + locator.bounding_box()[size] / 2

    with opened(tmp_path / "page.html") as page:
        plot = page.locator(".plot").first
        dot, line = plot.locator("circle").nth(1), plot.locator("path.line").first
        assert plot.locator("circle").count() == 3
        assert middle(dot, "x", "width") == pytest.approx(
            middle(plot.locator("text:text-is('0')"), "x", "width"), abs=1
        )
        assert middle(dot, "y", "height") == pytest.approx(
            middle(plot.locator("text:text-is('100')"), "y", "height"), abs=2
        )
        assert middle(line, "y", "height") == pytest.approx(middle(dot, "y", "height"), abs=1)
        long, short = (bar.bounding_box() for bar in page.locator("rect.bar").all())
        assert (long["x"], long["width"]) == pytest.approx(
            (short["x"] + short["width"], 3 * short["width"]), abs=1
        )


def test_a_notebook_shows_the_report_and_tables_as_text_in_a_sandbox(run, opened, tmp_path):
    shown = bcdf.open_run(run)
    notebook = tmp_path / "notebook.html"
    cells = [shown, shown.weights, shown.attachments, shown.limits]
    notebook.write_text('<meta charset="utf-8">' + "".join(cell._repr_html_() for cell in cells), "utf-8")
    with opened(notebook) as page:
        assert page.locator("script, img, style").count() == 0
        assert {*NAMES, TRANCHE} <= set(page.locator("td").all_text_contents())
        report = page.frames[1]
        assert report.evaluate("origin") == "null"
        assert report.evaluate("getComputedStyle(document.querySelector('.figures')).display") == "grid"
        report.get_by_role("link", name="Weights").click()
        report.wait_for_url("about:srcdoc#topic-*")
        assert report.evaluate("scrollY") > 0
        assert {*NAMES, TRANCHE} <= set(report.locator("td").all_text_contents())
