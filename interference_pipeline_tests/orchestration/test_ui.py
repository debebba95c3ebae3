"""`interference ui` on a fresh home, with its real daemon, in a real browser."""

import datetime as dt
import os
import socket
import subprocess
import time
import urllib.request
from contextlib import contextmanager, suppress

import dagster as dg
import psutil
import pytest
import yaml
from playwright.sync_api import TimeoutError as PlaywrightTimeout
from playwright.sync_api import expect

from interference_pipeline.orchestration.instance import open_instance
from interference_pipeline_tests.world import COMMAND, DAYS, START

pytestmark = pytest.mark.slow
PATIENCE = 180


def wait_for(condition):
    deadline = time.monotonic() + PATIENCE
    while time.monotonic() < deadline:
        with suppress(OSError):
            if found := condition():
                return found
        time.sleep(0.5)
    raise TimeoutError


@contextmanager
def serving(world, **environment):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    address = f"http://127.0.0.1:{port}"
    server = subprocess.Popen(
        [COMMAND, "ui", "--port", str(port), "--home", world.path],
        env=os.environ | environment,
        stdout=subprocess.PIPE,
        text=True,
    )
    try:
        index = server.stdout.readline().split()[-1]
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        wait_for(lambda: direct.open(f"{address}/server_info", timeout=10).status == 200)
        yield address, index
    finally:
        children = psutil.Process(server.pid).children(recursive=True)
        server.terminate()
        code = server.wait(PATIENCE)
        for child in psutil.wait_procs(children, timeout=5)[1]:
            with suppress(psutil.NoSuchProcess):
                child.kill()
    assert code == 0


def open_page(browser):
    context = browser.new_context(viewport={"width": 1500, "height": 1000})
    context.set_default_timeout(PATIENCE * 1000)
    expect.set_options(timeout=PATIENCE * 1000)
    context.route(lambda url: not url.startswith("http://127.0.0.1:"), lambda route: route.abort())
    context.add_init_script("localStorage.setItem('communityNux', '1')")
    return context.new_page()


def look(page, name):
    """INTERFERENCE_SCREENSHOTS names a folder to keep what the browser saw."""
    if folder := os.environ.get("INTERFERENCE_SCREENSHOTS"):
        page.wait_for_timeout(1500)
        page.screenshot(path=f"{folder}/{name}.png", full_page=True)


def create(page, config):
    page.get_by_role("link", name="New experiment").click()
    run_with(page, "write_file", config)


def run_with(page, op, config):
    editor = page.locator(".CodeMirror").first
    expect(editor).to_contain_text(op)
    look(page, op)
    text = yaml.safe_dump({"ops": {op: {"config": config}}})
    editor.evaluate("(editor, text) => editor.CodeMirror.setValue(text)", text)
    page.wait_for_timeout(2000)
    page.get_by_role("button", name="Launch Run").click()
    expect(page.get_by_text("Success", exact=True).first).to_be_visible()


def materialize(page, address, job):
    page.goto(f"{address}/locations/interference/jobs/{job}")
    page.get_by_role("button", name="Materialize all").click()
    page.get_by_text("Select a partition or create one").click()
    page.get_by_role("menuitem", name="exp").click()
    page.get_by_text("Launch runs to materialize").click()
    page.get_by_role("button", name="Launch 1 run").click()
    page.get_by_role("link", name="View", exact=True).click()
    expect(page.get_by_text("Success", exact=True).first).to_be_visible()


def launch(page, address):
    page.goto(f"{address}/locations/interference/jobs/launch_experiment/playground")

    def pick():
        # The list closes by itself when the page finishes loading, so it may need opening again.
        with suppress(PlaywrightTimeout):
            page.get_by_role("combobox", name="Partition").click()
            page.get_by_text("exp", exact=True).click(timeout=3000)
            return True
        page.keyboard.press("Escape")
        return page.get_by_text("No errors").first.click()

    wait_for(pick)
    expect(page.get_by_text("partition: exp")).to_be_visible()
    expect(page.locator(".CodeMirror").first).to_contain_text("units in treatment")
    look(page, "launch")
    page.get_by_role("button", name="Launch Run").click()
    expect(page.get_by_text("Success", exact=True).first).to_be_visible()


@pytest.mark.dagster_on_disk
@pytest.mark.takes_minutes
def test_an_experiment_goes_from_nothing_to_its_conclusion_in_the_browser(browser, fresh):
    fresh.home.experiment_file("exp").unlink()
    settings = {
        "description": "Read receipts in chat",
        "owner": "Chat team",
        "end": START + dt.timedelta(DAYS - 1),
        "design": {"clusters": 48},
    }
    files = {"graph": fresh.graph.name, "activity": fresh.activity.name}
    with serving(fresh) as (address, index):
        page = open_page(browser)
        page.goto(index)
        create(page, {"name": "exp", **files, "settings": settings})
        page.goto(f"{index}?job=edit_experiment&experiment=exp#exp")
        run_with(page, "edit_file", {"settings": {"metrics.sessions.cap": 0.999}})
        assert "cap: 0.999" in fresh.home.experiment_file("exp").read_text()
        materialize(page, address, "design_experiment")
        page.goto(f"{address}/assets/pre_period_balance?view=events")
        expect(page.get_by_text("exp is designed and ready to launch").first).to_be_visible()
        look(page, "design_in_dagster")
        with page.expect_popup() as opened:
            page.get_by_role("link", name="/reports/exp.html").first.click()
        expect(opened.value.get_by_text("four times in five").first).to_be_visible()
        look(opened.value, "design")

        launch(page, address)
        page.goto(f"{address}/assets/arm_assignments?view=events")
        expect(page.get_by_role("link", name="/exports/exp").first).to_be_visible()
        # The sensor sees it arrive.
        fresh.write_activity(spillover=1.5)
        wait_for(lambda: page.goto(index) and page.get_by_text("Ship", exact=True).count())
        look(page, "index")

        page.goto(f"{address}/assets/interference_test?view=events")
        expect(page.get_by_text("Interference detected in “sessions”").first).to_be_visible()
        page.get_by_text("Show Markdown").nth(1).click()
        plot = page.get_by_alt_text("Effects with their intervals")
        expect(plot).not_to_have_js_property("naturalWidth", 0)
        page.goto(f"{address}/assets/pre_period_balance?view=checks")
        expect(page.get_by_text("covariate_balance").first).to_be_visible()
        expect(page.get_by_text("Passed").first).to_be_visible()
        look(page, "checks")
        page.goto(f"{address}/assets/arm_assignments?view=lineage")
        for neighbour in ("strata", "pre_period_balance"):
            expect(page.get_by_text(neighbour, exact=True).first).to_be_visible()
        page.goto(f"{address}/locations/interference/asset-groups/design")
        look(page, "lineage")
        materialize(page, address, "analyze_experiment")
        page.goto(index)
        page.get_by_role("link", name="exp", exact=True).click()
        expect(page.get_by_role("table", name="Scorecard")).to_be_visible()
        look(page, "report")


@pytest.mark.dagster_on_disk
@pytest.mark.takes_minutes
def test_the_daemons_schedule_produces_an_interim_result(launched):
    launched.write_activity(days=3)
    with serving(launched, INTERFERENCE_SCHEDULE="* * * * *"):
        result = wait_for(lambda: launched.store.current("interference_test"))
        with open_instance(launched.home) as instance:
            scheduled = dg.RunsFilter(tags={"dagster/schedule_name": "daily_analysis"})
            wait_for(lambda: instance.get_runs(scheduled))
    assert (result.facts["status"], result.facts["days"]) == ("interim", 3)
