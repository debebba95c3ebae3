"""Where a home's reports are served. It stays the same, since Dagster stores links to it."""

import os
import zlib
from pathlib import Path

from interference_pipeline.warehouse import durable
from interference_pipeline.warehouse.home import Home

HOST = "127.0.0.1"
PUBLIC_ADDRESS = "INTERFERENCE_REPORTS_URL"
FIRST_PORT, PORTS = 20_000, 10_000


def pages_address(home: Home, *, is_served: bool = True) -> str | None:
    """None if nothing is known to serve them."""
    if public := os.environ.get(PUBLIC_ADDRESS):
        return public.rstrip("/")
    return f"http://{HOST}:{pages_port(home)}" if is_served else None


def pages_port(home: Home) -> int:
    """The last that was used, or else one that follows from the home's path."""
    try:
        return int(_port_file(home).read_text()) % 65_536
    except (OSError, ValueError):
        return FIRST_PORT + zlib.crc32(bytes(home.path)) % PORTS


def keep_port(home: Home, port: int) -> None:
    durable.write_text(_port_file(home), str(port))


def _port_file(home: Home) -> Path:
    return home.path / "dagster" / "reports.port"
