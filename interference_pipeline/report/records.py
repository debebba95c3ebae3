"""Tables of what the warehouse holds: status, history and verification."""

from typing import Any

from interference_pipeline.report.figures import ABSENT, rounded
from interference_pipeline.report.summary import VERDICTS, Grid

Rows = list[dict[str, Any]]
SHORT = 8


def status_grid(experiments: Rows) -> Grid:
    rows = []
    for found in experiments:
        lines = [
            found["result"] and found["result"]["headline"],
            found["problem"] and f"Problem: {found['problem']}",
        ]
        lines += [f"Stale: {reason}." for reason in found["stale"][:2]]
        rows.append(
            [
                found["name"],
                found["stage"],
                found["version"] or ABSENT,
                "\n".join(filter(None, lines)) or ABSENT,
            ]
        )
    return Grid(["Experiment", "Stage", "Assignment", "Latest"], rows)


def history_grid(versions: Rows) -> Grid:
    rows = []
    for found in versions:
        state = (
            "pinned"
            if found["pinned"]
            else "current"
            if found["current"]
            else ""
            if found["stored"]
            else "removed"
        )
        inputs = " ".join(version[:SHORT] for version in (found["inputs"] or {}).values())
        if (result := found["result"]) and result["delta"] is not None:
            delta = rounded(result["delta"], result["std_error"], signed=True)
            inputs += f"\n{result['status']} through {result['through']}: Δ′ {delta}, {VERDICTS[result['verdict']]}"
        rows.append(
            [found["at"][:16].replace("T", " "), found["asset"], found["version"], state, inputs]
        )
    return Grid(["When (UTC)", "Asset", "Version", "", "Made from"], rows)


def verification_grid(versions: Rows) -> Grid:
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
    return Grid(["Asset", "Version", "Files", "Recomputed"], rows)
