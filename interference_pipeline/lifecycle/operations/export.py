"""The launched assignment, for a serving platform. It needs no sources and no settings."""

from pathlib import Path

import pyarrow as pa

from interference_pipeline.choices import Export
from interference_pipeline.errors import InputError, LaunchError
from interference_pipeline.lifecycle.launch_rules import settings_at_launch
from interference_pipeline.spec import Experiment, checked_variable
from interference_pipeline.warehouse import durable, exports
from interference_pipeline.warehouse.database_export import replace_table
from interference_pipeline.warehouse.home import Home
from interference_pipeline.warehouse.store import LaunchRecord

EXPORTED_COLUMNS = ["unit_id", "cluster_id", "stratum", "arm", "variant"]
"""A ramp's `phase` is left out, so that each phase's export can take the place of the last."""


def export_assignment(
    home: Home, name: str, kind: Export, *, allow_formulas: bool = False
) -> tuple[list[Path], list[str]]:
    """Write the assignment in this format. Returns the files written, and any warnings."""
    with home.store(name).exclusive():
        return _write_export(home, name, _launched_rows(home, name), kind, allow_formulas)


def export_table(home: Home, name: str, variable: str | None, table: str | None) -> tuple[str, int]:
    """Write the assignment to the user's database. Returns the table's name and its row count."""
    with home.store(name).exclusive():
        rows, spec = _launched_rows(home, name), settings_at_launch(_launch_record(home, name))
        activity_variable = spec.activity and spec.activity.connection_env
        variable = variable or activity_variable or spec.graph.connection_env
        if not variable:
            raise InputError(
                f"{name} was not launched from a database, so name one. Put its URL in an "
                "environment variable, and pass that variable's name as --connection-env."
            )
        table = table or f"{name.lower().replace('-', '_')}_assignment"
        replace_table(rows, name, checked_variable(variable), table, _earlier_phases(home, spec))
    return table, len(rows)


def _earlier_phases(home: Home, spec: Experiment) -> list[str]:
    """The names of a ramp's earlier phases, whose table this phase's export may replace.

    This export has all those phases' units. Only launch records are read, as a file may be gone.
    """
    names = []
    while (name := spec.design.follows) and name not in names:
        names.append(name)
        if launch := home.store(name).launch():
            spec = settings_at_launch(launch)
    return names


def write_launch_files(home: Home, name: str) -> list[str]:
    """Write Parquet, and CSV unless an id looks like a formula. Returns any warnings."""
    rows = _launched_rows(home, name)
    _write_export(home, name, rows, "parquet", False)
    try:
        _write_export(home, name, rows, "csv", False)
    except exports.UnsafeIds as refusal:
        return [f"{refusal} The command is `interference export {name} --format csv`."]
    return []


def _launch_record(home: Home, name: str) -> LaunchRecord:
    if not (launch := home.store(name).launch()):
        raise LaunchError(
            f"{name} is not launched, so its assignment could still change. Run `interference "
            f"launch {name}` first."
        )
    return launch


def _launched_rows(home: Home, name: str) -> pa.Table:
    version = _launch_record(home, name).versions["arm_assignments"]
    return home.store(name).open("arm_assignments", version).read(columns=EXPORTED_COLUMNS)


def _write_export(
    home: Home, name: str, rows: pa.Table, kind: Export, allow_formulas: bool
) -> tuple[list[Path], list[str]]:
    """Write the rows in this format. Returns the files written, and any warnings."""
    folder = home.exports(name)
    durable.remove_partials(folder)
    target = folder / f"assignment.{kind}"
    spec = settings_at_launch(_launch_record(home, name))
    newcomers = spec.design.variant_shares if spec.analysis.newcomers else None
    match kind:
        case "growthbook" | "launchdarkly":
            files = exports.write_id_lists(
                rows, folder / kind, kind, allow_formulas, with_outside=bool(newcomers)
            )
            return files, exports.serving_warnings(rows, kind)
        case "flagd":
            warnings = exports.write_flagd(rows, target := folder / "flagd.json", name, newcomers)
            return [target], warnings + exports.serving_warnings(rows, kind)
        case "csv":
            exports.write_csv(rows, target, allow_formulas=allow_formulas)
        case "jsonl":
            exports.write_json_lines(rows, target)
        case "sqlite":
            exports.write_sqlite(rows, target)
        case _:
            exports.write_parquet(rows, target)
    return [target], []
