"""Sizes past which an input is refused. docs/inputs.md lists them."""

from interference_pipeline.errors import InputError

LINE_CHARACTERS = 1_000_000
METIS_LINE_CHARACTERS = 100_000_000
COLUMNS = 10_000
EXPERIMENT_FILE_BYTES = 256_000
EXPERIMENT_FILE_DEPTH = 10
UNITS = 1_000_000_000
UNITS_ONLY_CLAIMED = 10_000_000
SPREADSHEET_CELLS = 100_000_000
SPREADSHEET_BYTES = 2_000_000_000
METRIC_VALUE = 1e15


def check_claimed_units(name: str, claimed: int, size: int) -> None:
    """A header can claim any number of units; a file of `size` bytes cannot back it up."""
    if claimed > min(UNITS, UNITS_ONLY_CLAIMED + size):
        raise InputError(
            f"{name}: the header claims {claimed:,} units, far more than the file mentions. "
            f"At most {UNITS_ONLY_CLAIMED:,} may go unmentioned. Correct the header."
        )


def check_columns(name: str, columns: int) -> None:
    if columns > COLUMNS:
        raise InputError(f"{name}: it has {columns:,} columns. Keep at most {COLUMNS:,}.")
