"""The launched assignment, for a serving platform. It needs no sources and no settings."""

from pathlib import Path

import pyarrow as pa

from interference_pipeline.errors import LaunchError
from interference_pipeline.warehouse import durable, exports
from interference_pipeline.warehouse.home import Home

FILES = {
    "csv": "assignment.csv",
    "parquet": "assignment.parquet",
    "jsonl": "assignment.jsonl",
    "flagd": "flagd.json",
}


def export_assignment(
    home: Home, name: str, kind: str, *, allow_formulas: bool = False
) -> tuple[list[Path], list[str]]:
    """The files written, and any warnings."""
    home.require(name)
    with home.store(name).exclusive():
        return _write(home, name, _launched_rows(home, name), kind, allow_formulas)


def write_launch_files(home: Home, name: str) -> list[str]:
    """Parquet always, and CSV unless a spreadsheet would run an id. Gives any warnings."""
    rows = _launched_rows(home, name)
    _write(home, name, rows, "parquet", False)
    try:
        _write(home, name, rows, "csv", False)
    except exports.UnsafeIds as refusal:
        return [f"{refusal} The command is `interference export {name} --format csv`."]
    return []


def _launched_rows(home: Home, name: str) -> pa.Table:
    store = home.store(name)
    if not (launch := store.launch()):
        raise LaunchError(
            f"{name} is not launched, so its assignment could still change. Run `interference "
            f"launch {name}` first."
        )
    return store.open("arm_assignments", launch.versions["arm_assignments"]).read()


def _write(
    home: Home, name: str, rows: pa.Table, kind: str, allow_formulas: bool
) -> tuple[list[Path], list[str]]:
    durable.sweep(home.exports(name))
    target = home.exports(name) / FILES.get(kind, kind)
    match kind:
        case "growthbook":
            return exports.write_growthbook(rows, target, allow_formulas=allow_formulas), []
        case "launchdarkly":
            return exports.write_launchdarkly(rows, target, allow_formulas=allow_formulas), []
        case "flagd":
            return [target], exports.write_flagd(rows, target, name)
        case "csv":
            exports.write_csv(rows, target, allow_formulas=allow_formulas)
        case "jsonl":
            exports.write_json_lines(rows, target)
        case _:
            exports.write_parquet(rows, target)
    return [target], []
