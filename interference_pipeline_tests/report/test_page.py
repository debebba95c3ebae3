import re

import pytest

import interference_pipeline as ip
from interference_pipeline.report import figures
from interference_pipeline_tests.lifecycle.test_analyzing import FAULTS, log_exposures
from interference_pipeline_tests.world import CASES, command

HOSTILE = "<script>alert(1)</script> [bold]$x^$"
STORIES = {
    "Interference detected in sessions": lambda world: None,
    "Interference was not detected in sessions": lambda world: world.write_activity(),
    "No verdict yet on sessions, after 3 of 7 days": lambda world: world.write_activity(days=3),
    "1 check failed, so do not rely on this yet": lambda world: log_exposures(
        world, FAULTS["swapped"][0]
    ),
}


@pytest.mark.parametrize("headline", STORIES)
def test_the_terminal_the_notebook_and_the_page_say_the_same(launched, headline):
    STORIES[headline](launched)
    terminal = " ".join(command("analyze", "exp", "--home", launched.path).out.split())
    result, page = (
        ip.read_result("exp", home=launched.path),
        launched.home.report("exp").read_text(),
    )
    words = re.sub(r'src="[^"]*"', "", page)
    for text in (terminal, str(result), result._repr_html_(), words):
        assert headline in text and "no interference" not in text.lower()
        assert figures.span(result.metrics["sessions"].effects.delta) in text
        assert ("(Δ′ test, p " in text) == (result.status == "final")
    assert not re.search(r"\bu\d+\b", words)
    assert re.search(r'<b class="(\w+)"', page)[1] == ("fail" if "failed" in headline else "pass")


def test_before_launch_the_page_shows_the_design_and_its_power(designed):
    page = designed.home.report("exp").read_text()
    assert "ready to launch" in page and "With 80% power" in page


@pytest.mark.parametrize("width", [1280, 360])
@pytest.mark.slow
def test_the_page_loads_offline_and_keeps_users_text_as_text(browser, launched, width):
    launched.edit({"metrics": {HOSTILE: {"column": "sessions"}, "views": {"column": "views"}}})
    assert HOSTILE in command("analyze", "exp", "--home", launched.path).out
    page, trouble, requests = browser.new_page(viewport={"width": width, "height": 800}), [], []
    for event in ("console", "pageerror", "dialog"):
        page.on(event, lambda happened: trouble.append(happened))
    page.on("request", lambda request: requests.append(request.url))
    page.goto(launched.home.report("exp").as_uri())
    assert HOSTILE in page.locator("h1").inner_text()
    assert (trouble, len(requests)) == ([], 1)
    assert page.evaluate("[...document.images].map(image => image.naturalWidth > 0)") == [True] * 7
    assert page.evaluate("document.documentElement.scrollWidth") <= width


@pytest.mark.parametrize(
    ("value", "margin", "text"),
    [
        (0.12345, 0.0234, "+0.123"),
        (-12345.6, 2345, "−12,300"),
        (-0.0001, 0.5, "0.00"),
        (1.234e-12, 1e-12, "+1.23e−12"),
    ],
)
def test_rounding_follows_the_margin(value, margin, text):
    assert figures.rounded(value, margin, signed=True) == text


def test_a_table_result_displays_its_verdict():
    result = ip.analyze(CASES / "uneven.csv", method="paper")
    assert "rules out" in repr(result) and "<table" in result._repr_html_()
