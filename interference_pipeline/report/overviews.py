"""Overviews of what a home holds: status, history, verification and the index page."""

from typing import Any

from interference_pipeline.report.blocks import TextTable
from interference_pipeline.report.formatting import ABSENT, rounded
from interference_pipeline.report.labels import CONCLUSIONS, DECISIONS, VERDICTS
from interference_pipeline.report.render import templates

Rows = list[dict[str, Any]]
HASH_LENGTH = 8
"""How many characters of an input's hash the history shows."""


def status_table(experiments: Rows) -> TextTable:
    rows = []
    for status in experiments:
        result = status["result"] or {}
        lines = [result[key] for key in ("headline", "effect", "changed") if result.get(key)]
        lines += [status["failure"]] if status["failure"] else []
        lines += ["It is retired."] if status["retired"] else []
        lines += [f"Problem: {status['problem']}"] if status["problem"] else []
        lines += [f"Stale: {reason}." for reason in status["stale"][:2]]
        latest = "\n".join(lines) or ABSENT
        rows.append([status["name"], status["stage"], status["version"] or ABSENT, latest])
    return TextTable(["Experiment", "Stage", "Assignment", "Latest"], rows)


def history_table(versions: Rows) -> TextTable:
    rows = []
    for entry in versions:
        ids = [version[:HASH_LENGTH] for version in (entry["inputs"] or {}).values()]
        ids += [f"{v['experiment']}:{v['version'][:HASH_LENGTH]}" for v in entry["borrowed"] or ()]
        inputs = " ".join(ids)
        if (result := entry["result"]) and result["delta"] is not None:
            delta = rounded(result["delta"], result["std_error"], signed=True)
            verdict = VERDICTS[result["verdict"]]
            if result["conclusion"]:
                verdict += f", {CONCLUSIONS[result['conclusion']]}"
            inputs += f"\n{result['status']} through {result['through']}: Δ′ {delta}, {verdict}"
        elif result:
            inputs += f"\n{result['status']} through {result['through']}: {result['answer']}"
        if result and result["decision"]:
            inputs += f"\nDecision: {DECISIONS[result['decision']].lower()}"
        when = entry["at"][:16].replace("T", " ")
        rows.append([when, entry["asset"], entry["version"], _state(entry), inputs])
    return TextTable(["When (UTC)", "Asset", "Version", "", "Made from"], rows)


def _state(version: dict[str, Any]) -> str:
    for state in ("pinned", "current"):
        if version[state]:
            return state
    return "" if version["stored"] else "removed"


def verification_table(versions: Rows) -> TextTable:
    labels = {True: "same hash", False: "DIFFERENT HASH: ", None: ""}
    rows = [
        [
            v["asset"],
            v["version"],
            "intact" if v["intact"] else "DAMAGED",
            labels[v["reproduced"]] + (v["note"] or ""),
        ]
        for v in versions
    ]
    return TextTable(["Asset", "Version", "Files", "Recomputed"], rows)


def render_index(experiments: Rows, dagster: str | None) -> str:
    """The index page. Each experiment is its status, with its story, step and pages."""
    page = templates().get_template("index.html")
    return page.render(experiments=experiments, dagster=dagster)
