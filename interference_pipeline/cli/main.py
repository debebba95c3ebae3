"""The command's entry point and the order of its subcommands."""

import atexit
import gc
import sys
from collections.abc import Callable
from typing import Annotated, Any, NoReturn

import typer
from typer.core import TyperGroup

from interference_pipeline.cli import experiments, operations, tables
from interference_pipeline.errors import (
    InputError,
    InterferenceError,
    as_resource_error,
    is_interruption,
)


class _Commands(TyperGroup):
    """The subcommands, with directions for one that people look for under another name."""

    def get_command(self, ctx: Any, cmd_name: str) -> Any:
        if cmd_name == "backtest":
            raise InputError("To run a backtest, use `interference simulate NAME --on-history`.")
        return super().get_command(ctx, cmd_name)


app = typer.Typer(
    cls=_Commands,
    help="Decide whether to ship a feature, even where treating one user affects others.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
INTERRUPTED = 130
DISK_ERRORS = ("SQLITE_FULL", "SQLITE_IOERR", "SQLITE_READONLY", "SQLITE_CANTOPEN")
"""The SQLite errors that mean a full or read-only disk."""
PANELS: dict[str, list[Callable[..., None]]] = {
    "Run an experiment": [
        experiments.demo,
        experiments.init,
        experiments.plan,
        experiments.design,
        experiments.simulate,
        experiments.launch,
        experiments.export,
        experiments.analyze,
    ],
    "Look after a home": [
        operations.ui,
        operations.status,
        operations.history,
        operations.verify,
        operations.prune,
        operations.retire,
    ],
    "Without an experiment file": [tables.cluster, tables.analyze_table],
}
"""The subcommands, by their heading in `--help`."""
for panel, commands in PANELS.items():
    for command in commands:
        app.command(rich_help_panel=panel)(command)


def _print_version(is_asked: bool) -> None:
    if is_asked:
        from importlib.metadata import version

        print(f"interference {version('interference-pipeline')}")
        raise typer.Exit


VERSION = typer.Option("--version", callback=_print_version, help="Print the version and exit.")


@app.callback()
def _global_options(version: Annotated[bool, VERSION] = False) -> None:
    """Declare the options that come before any subcommand."""


def main() -> None:
    """Run the command. A user's mistake prints a message and exits with 2; Ctrl-C gives 130."""
    # Scanning the libraries' million objects for cycles would take a second of every command.
    gc.set_threshold(2_000_000)
    atexit.register(gc.freeze)
    try:
        app()
    except SystemExit as ending:
        if ending.code == INTERRUPTED:
            _exit_interrupted()
        raise
    except Exception as error:
        if is_interruption(error):
            _exit_interrupted()
        if not (message := _user_message(error)):
            raise
        from interference_pipeline.cli.output import note

        note([f"Error: {message}"], "red")
        sys.exit(2)


def _exit_interrupted() -> NoReturn:
    print("Interrupted. Nothing stored was lost; run the command again to go on.", file=sys.stderr)
    sys.exit(INTERRUPTED)


def _user_message(error: Exception) -> str | None:
    """The message for a user's mistake or a full machine, or None to keep the traceback."""
    if user_error := error if isinstance(error, InterferenceError) else as_resource_error(error):
        return str(user_error)
    # Dagster's databases report a full disk through SQLAlchemy, which keeps the cause in `orig`.
    cause = getattr(error, "orig", error)
    sqlite_error: str = getattr(cause, "sqlite_errorname", "")
    if isinstance(cause, OSError) or sqlite_error.startswith(DISK_ERRORS):
        return (
            f"A file could not be read or written ({cause}). Nothing stored was lost. Free some "
            "space or grant permission, then run again."
        )
    return None
