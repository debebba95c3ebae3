"""SQLite, through ADBC."""

from pathlib import Path

import pyarrow as pa
from adbc_driver_sqlite import dbapi

from interference_pipeline.inputs.locate.clients.adbc import AdbcClient
from interference_pipeline.inputs.locate.statements import Dialect


class Connection(AdbcClient):
    """A connection to `sqlite:///PATH`."""

    dialect = Dialect(
        "sqlite",
        "?",
        {
            "exact_text": "(cast({0} as text) collate binary)",
            # SQLite may lack its mathematical functions. Only numbers above 0 are rounded down.
            "round_down": "cast({0} as integer)",
            "toward_zero": "cast({0} as integer)",
            "infinity": "9e999",
            "only_ascii": "(length(cast({0} as blob)) = length({0}))",
        },
    )

    def __init__(self, address: str, writes: bool) -> None:
        # As SQLAlchemy has it, a path from the root follows a fourth slash. Three will do too.
        path = Path(address.removeprefix("/")).expanduser()
        if not path.exists() and Path(address).parent.is_dir() and address.count("/") > 1:
            path = Path(address)
        self._path = path.absolute()
        connection = dbapi.connect(f"{self._path.as_uri()}?mode={'rwc' if writes else 'ro'}")
        self._start(connection, "pragma busy_timeout = 30000")

    def change_marker(self, query: str) -> object:
        """The size and time of the file, and of its write-ahead log if that has anything."""
        files = self._path, self._path.with_name(f"{self._path.name}-wal")
        states = [file.stat() for file in files if file.exists()]
        return [[state.st_size, state.st_mtime_ns] for state in states if state.st_size]

    def insert(self, table: str, rows: pa.RecordBatch) -> None:
        name, *qualifiers = self.name_parts(table)[::-1]
        place = dict(zip(("db_schema_name", "catalog_name"), qualifiers, strict=False))
        self._cursor.adbc_ingest(name, rows, mode="append", **place)
