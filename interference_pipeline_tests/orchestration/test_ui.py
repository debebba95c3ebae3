"""`interference ui` on a fresh home, with its real daemon, in a real browser."""

import os
import socket
import subprocess
import time
import urllib.request
from contextlib import contextmanager, suppress

import psutil
import pytest
from playwright.sync_api import TimeoutError as PlaywrightTimeout
from playwright.sync_api import expect

from interference_pipeline_tests.world import COMMAND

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
        [COMMAND, "ui", "--port", str(port), "--home", world.path], env=os.environ | environment
    )
    try:
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        wait_for(lambda: direct.open(f"{address}/server_info", timeout=10).status == 200)
        yield address
    finally:
        children = psutil.Process(server.pid).children(recursive=True)
        server.terminate()
        code = server.wait(PATIENCE)
        for child in psutil.wait_procs(children, timeout=5)[1]:
            with suppress(psutil.NoSuchProcess):
                child.kill()
    assert code == 0


def open_page(browser, address):
    page = browser.new_page(viewport={"width": 1500, "height": 1000})
    page.set_default_timeout(PATIENCE * 1000)
    expect.set_options(timeout=PATIENCE * 1000)
    page.route(lambda url: not url.startswith(address), lambda route: route.abort())
    page.add_init_script("localStorage.setItem('communityNux', '1')")
    return page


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
    page.get_by_role("button", name="Launch Run").click()
    expect(page.get_by_text("Success", exact=True).first).to_be_visible()


def test_an_experiment_goes_from_design_to_verdict_in_the_browser(browser, fresh):
    with serving(fresh) as address:
        page = open_page(browser, address)
        materialize(page, address, "design_experiment")

        launch(page, address)
        fresh.write_activity(spillover=1.5)
        materialize(page, address, "analyze_experiment")
        page.goto(f"{address}/assets/interference_test?view=events")
        expect(page.get_by_text("Interference detected in sessions").first).to_be_visible()
        page.get_by_text("Show Markdown").nth(1).click()
        plot = page.get_by_alt_text("Effects with their intervals")
        expect(plot).not_to_have_js_property("naturalWidth", 0)
        page.goto(f"{address}/assets/pre_period_balance?view=checks")
        expect(page.get_by_text("covariate_balance").first).to_be_visible()
        expect(page.get_by_text("Passed").first).to_be_visible()
        page.goto(f"{address}/assets/arm_assignments?view=lineage")
        for neighbour in ("strata", "pre_period_balance", "exposures", "interference_test"):
            expect(page.get_by_text(neighbour, exact=True).first).to_be_visible()


def test_the_daemons_schedule_produces_an_interim_result(launched):
    launched.write_activity(days=3)
    with serving(launched, INTERFERENCE_SCHEDULE="* * * * *"):
        result = wait_for(lambda: launched.store.current("interference_test"))
    assert (result.facts["status"], result.facts["days"]) == ("interim", 3)
