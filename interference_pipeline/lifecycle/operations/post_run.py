"""What follows any run, however it ended: the record of it, the pages and the notifications."""

import os
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass

from interference_pipeline.errors import WarehouseError, missing_extra
from interference_pipeline.lifecycle.operations.status import current_checks, current_look
from interference_pipeline.lifecycle.run import now
from interference_pipeline.lifecycle.runner import publish_report
from interference_pipeline.lifecycle.stages import DESIGN
from interference_pipeline.report.summary import changed_result, summarize_look
from interference_pipeline.warehouse.files import digest
from interference_pipeline.warehouse.home import Home
from interference_pipeline.warehouse.runs import Failure, Runs, update_runs

LAUNCH = "launch"
WHOLE_RUN = "run"
"""The step of a failure that no step reported, as when a process is killed."""
VARIABLE = "INTERFERENCE_NOTIFY"
BETWEEN_ADDRESSES = r"\s+|,(?=\s*\w+://)"
PASSING = ("run ", "check ")
"""Events that end, and are news again if they come back."""


def after_run(
    home: Home, name: str, run_id: str, steps: Mapping[str, str | None], pages: str | None
) -> list[str]:
    """Gives any warnings. `steps` has each one's error or None, and `pages` serves the reports."""

    def record(runs: Runs) -> dict[str, object]:
        over = {*steps, WHOLE_RUN, LAUNCH}
        failures = {step: failure for step, failure in runs.failures.items() if step not in over}
        for step, error in steps.items():
            if error:
                failures[step] = Failure(job=_job(home, name, step), message=error, at=now())
        return {"last_at": now(), "last_id": run_id, "failures": failures}

    update_runs(home, name, record)
    # A page that is damaged or cannot be written must not keep the news from going out.
    with suppress(WarehouseError):
        publish_report(home, name)
    return notify(home, name, pages)


def _job(home: Home, name: str, step: str) -> str:
    if step == LAUNCH:
        return "launch"
    is_design = step in [stage.name for stage in DESIGN] or not home.store(name).is_launched
    return "design" if is_design else "analysis"


@dataclass(frozen=True)
class Event:
    key: str
    kind: str
    """One of Apprise's types."""
    title: str
    body: str


def notify(home: Home, name: str, pages: str | None) -> list[str]:
    """Gives any warnings. They name no address, since those hold secrets."""
    addresses = [url for url in re.split(BETWEEN_ADDRESSES, os.environ.get(VARIABLE, "")) if url]
    if not addresses:
        return []
    try:
        import apprise
    except ImportError:
        return [str(missing_extra(VARIABLE, "notify"))]
    report = home.report(name)
    link = f"\n\nReport: {f'{pages}/reports/{report.name}' if pages else report}"
    warnings = []

    def send(event: Event, at: int) -> bool:
        body = event.body + (link if report.exists() else "")
        service = apprise.Apprise(addresses[at])
        if not service.notify(body, event.title, event.kind, body_format=apprise.NotifyFormat.TEXT):
            warnings.append(
                f"Address {at + 1} of {VARIABLE} did not take “{event.title}”. Check it; the next "
                "run tries again."
            )
            return False
        return True

    def announce(runs: Runs) -> dict[str, object]:
        announced = {k: v for k, v in runs.announced.items() if not k.startswith(PASSING)}
        for event in _events(home, name, runs):
            had = runs.announced.get(event.key, [])
            announced[event.key] = had + [
                digest(address)
                for at, address in enumerate(addresses)
                if digest(address) not in had and send(event, at)
            ]
        return {"announced": announced}

    update_runs(home, name, announce)
    return warnings


def _events(home: Home, name: str, runs: Runs) -> Iterator[Event]:
    """All that hold now, announced or not."""
    if failure := runs.failure:
        title = f"{name}: the {failure.job} failed"
        yield Event(f"run {digest(failure.message)}", "failure", title, failure.message)
    store = home.store(name)
    # A damaged version fails the run, and so is announced above.
    with suppress(WarehouseError):
        look = current_look(store)
        for check in current_checks(store, look):
            if check.status == "fail":
                title = f"{name}: the check {check.name} failed"
                yield Event(f"check {check.name}", "failure", title, check.message)
        if look:
            result, summary = look.primary[1], summarize_look(look)
            changed = changed_result(look)
            warnings = (f"Warning: {text}" for text in summary.warnings if text not in changed)
            lines = [*changed, summary.headline, summary.explanation, summary.advice, *warnings]
            body = "\n\n".join(lines)
            if result.verdict == "early_alarm":
                yield Event("alarm", "warning", f"{name}: early alarm", body)
            replaced = f" after {look.replaces.version}" if look.replaces else ""
            if look.status == "final":
                # Restated data is news only if it changes the answer.
                key = f"final {look.through} {result.verdict} {result.conclusion}{replaced}"
                yield Event(key, "warning" if replaced else "info", f"{name}: final result", body)
            elif replaced:
                title = f"{name}: the result is no longer final"
                yield Event(f"interim{replaced}", "warning", title, body)
