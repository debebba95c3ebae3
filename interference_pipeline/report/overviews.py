"""Overviews of what a home holds: status, history, verification and the index page."""

from typing import Any

from interference_pipeline.report.blocks import TextTable
from interference_pipeline.report.formatting import ABSENT, rounded
from interference_pipeline.report.labels import CONCLUSIONS, TONES, VERDICTS
from interference_pipeline.report.render import templates

Rows = list[dict[str, Any]]
SHORT = 8


def status_table(experiments: Rows) -> TextTable:
    rows = []
    for found in experiments:
        result = found["result"] or {}
        lines = [result[key] for key in ("headline", "changed") if result.get(key)]
        lines += [found["failure"]] if found["failure"] else []
        lines += ["It is retired."] if found["retired"] else []
        lines += [f"Problem: {found['problem']}"] if found["problem"] else []
        lines += [f"Stale: {reason}." for reason in found["stale"][:2]]
        latest = "\n".join(lines) or ABSENT
        rows.append([found["name"], found["stage"], found["version"] or ABSENT, latest])
    return TextTable(["Experiment", "Stage", "Assignment", "Latest"], rows)


def history_table(versions: Rows) -> TextTable:
    rows = []
    for found in versions:
        inputs = " ".join(version[:SHORT] for version in (found["inputs"] or {}).values())
        for loan in found["borrowed"] or ():
            inputs = f"{inputs} {loan['experiment']}:{loan['version'][:SHORT]}".strip()
        if (result := found["result"]) and result["delta"] is not None:
            delta = rounded(result["delta"], result["std_error"], signed=True)
            verdict = VERDICTS[result["verdict"]]
            if result["conclusion"]:
                verdict += f", {CONCLUSIONS[result['conclusion']]}"
            inputs += f"\n{result['status']} through {result['through']}: Δ′ {delta}, {verdict}"
        elif result:
            inputs += f"\n{result['status']} through {result['through']}: {result['answer']}"
        when = found["at"][:16].replace("T", " ")
        rows.append([when, found["asset"], found["version"], _state(found), inputs])
    return TextTable(["When (UTC)", "Asset", "Version", "", "Made from"], rows)


def _state(version: dict[str, Any]) -> str:
    for state in ("pinned", "current"):
        if version[state]:
            return state
    return "" if version["stored"] else "removed"


def verification_table(versions: Rows) -> TextTable:
    outcomes = {True: "same hash", False: "DIFFERENT HASH: ", None: ""}
    rows = [
        [
            v["asset"],
            v["version"],
            "intact" if v["intact"] else "DAMAGED",
            outcomes[v["reproduced"]] + (v["note"] or ""),
        ]
        for v in versions
    ]
    return TextTable(["Asset", "Version", "Files", "Recomputed"], rows)


def render_index(experiments: Rows, dagster: str | None) -> str:
    """The index page. Each of the `experiments` is its status, with where its pages are."""
    rows = []
    for found in experiments:
        words = found["result"]["answer"] if found["result"] else ""
        rows.append(found | {"answer": words, "tone": TONES.get(words, "waiting")})
    return templates().get_template("index.html").render(experiments=rows, dagster=dagster)
