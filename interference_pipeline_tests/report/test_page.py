import datetime as dt
import html
import re

import pytest

import interference_pipeline as ip
from interference_pipeline.report import formatting
from interference_pipeline.report.render import markdown_result, notification_text
from interference_pipeline.report.summary import summarize_look
from interference_pipeline_tests.lifecycle.test_analyzing import FAULTS, log_exposures
from interference_pipeline_tests.world import CASES, START, command

HOSTILE = "<script>alert(1)</script> [bold]$x^$"
STORIES = {
    "Ship": lambda world: None,
    "Inconclusive": lambda world: world.write_activity(direct=0),
    "Keep running": lambda world: world.write_activity(days=3),
    "Check failed": lambda world: log_exposures(world, FAULTS["swapped"][0]),
}


def words_of(text):
    """The words that a reader sees, whatever the markup, the wrapping and the punctuation."""
    text = html.unescape(re.sub(r"(?s)<style>.*?</style>|<[^>]*>", " ", text))
    return " ".join(re.findall(r"[\w%−+]+(?:\.\d+%?)?", text.replace("\\", "")))


@pytest.mark.parametrize("label", STORIES)
def test_every_medium_tells_the_same_story(launched, label):
    STORIES[label](launched)
    terminal = command("analyze", "exp", "--details", "--home", launched.path).out
    result = ip.read_result("exp", home=launched.path)
    page, summary = launched.home.report("exp").read_text(), summarize_look(result)
    story = words_of(" ".join(summary.story.lines))
    assert terminal.startswith(f"{label}: ") and story.startswith(label)
    plain = terminal, str(result), markdown_result(summary), notification_text(summary)
    for text in (*(html.escape(text) for text in plain), result._repr_html_(), page):
        assert story in words_of(text) and "no interference" not in text.lower()
        assert ("(Δ′ test, p " in text) == (result.status == "final")
    for text in (terminal, str(result), result._repr_html_(), page):
        assert formatting.span(result.metrics["sessions"].effects.delta) in text
    assert not re.search(r"\bu\d+\b", words_of(page))
    assert re.search(r'<b class="(\w+)"', page)[1] == ("fail" if "failed" in label else "pass")


def test_before_launch_the_page_shows_the_design_and_its_power(designed):
    page = designed.home.report("exp").read_text()
    assert "ready to launch" in page and "With 80% power" in page
    assert '<a href="index.html">' in page and "index.html?job=launch_experiment&amp;" in page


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
    assert HOSTILE in page.locator(".verdict").inner_text()
    assert (trouble, len(requests)) == ([], 1)
    assert page.evaluate("[...document.images].map(image => image.naturalWidth > 0)") == [True] * 8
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
    assert formatting.rounded(value, margin, signed=True) == text


def test_a_table_result_displays_its_verdict():
    result = ip.analyze(CASES / "uneven.csv", method="paper")
    assert "rules out" in " ".join(repr(result).split()) and "<table" in result._repr_html_()


def test_the_page_opens_with_every_metric_and_its_units(launched):
    metrics = {name: {"column": name} for name in ("sessions", "views", "clicks")}
    launched.edit({"metrics": metrics, "description": "Read receipts", "owner": "Chat team"})
    look, page = launched.run("analyze"), launched.home.report("exp").read_text()
    opening = page.partition("<details")[0]
    for text in ("Read receipts", "Chat team", "This is a rehearsal"):
        assert text in opening
    holm = formatting.p_value(look["metrics"]["views"]["verdict_p_value"])
    (row,) = re.findall(r'(?s)<a href="#metric-2">views.*?</tbody>', opening)
    assert row.count('class="interval"') == 2 and "unclear" in row
    (section,) = re.findall(r"(?s)<h2>views <span>.*?</details>", page)
    assert f"Holm&#39;s correction</th><td>{holm}" in section and "Δ′, unit less" not in section
    assert "the sum of “views”, per user per day" in section


def test_cell_means_and_days_are_those_of_pandas(analyzed):
    rows = analyzed.read_activity().merge(analyzed.assignment()).query("date >= @START")
    expected = rows.groupby(["date", "arm", "variant"])["sessions"].mean()
    by_day = ip.read_asset("exp", "outcomes", table="outcomes_by_day", home=analyzed.path)
    found = by_day.set_index(["day", "arm", "variant"])["value"].sort_index()
    assert found.tolist() == pytest.approx(expected.tolist())
    result = ip.read_result("exp", home=analyzed.path).metrics["sessions"]
    # The strata's weights differ a little from the cells' own.
    means = {(cell.arm, cell.variant): cell.mean for cell in result.cell_means}
    assert means == pytest.approx(expected.groupby(["arm", "variant"]).mean().to_dict(), abs=0.01)


@pytest.mark.slow
def test_moving_the_end_after_a_look_is_priced(launched):
    launched.edit({"end": START + dt.timedelta(5)})
    assert launched.run("analyze")["looks_before_end_moved"] == 0
    launched.edit({"end": START + dt.timedelta(6)})
    warnings = command("analyze", "exp", "--home", launched.path).err
    assert "moved after 1 look" in warnings and "up to 10%" in warnings and "0.025" in warnings
