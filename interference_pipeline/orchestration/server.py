"""Dagster's UI and daemon, on loopback and on one home."""

import os
import signal
import socket
import subprocess
import sys
import threading
from pathlib import Path

from interference_pipeline.errors import InputError
from interference_pipeline.orchestration.instance import (
    instance_folder,
    open_instance,
    plainly_named,
)
from interference_pipeline.warehouse import durable
from interference_pipeline.warehouse.home import Home

HOST = "127.0.0.1"
WORKSPACE = """\
load_from:
  - python_module:
      module_name: interference_pipeline.definitions
      location_name: interference
"""


def serve(home: Home, port: int) -> int:
    """Until it is interrupted or told to stop. Gives Dagster's exit code."""
    _require_free(port)
    with open_instance(home), plainly_named(instance_folder(home)) as folder:
        durable.write_text(workspace := folder / "workspace.yaml", WORKSPACE)
        options = ["-w", str(workspace), "-h", HOST, "-p", str(port), "--log-level", "warning"]
        environment = {
            "DAGSTER_HOME": str(folder),
            "DAGSTER_DISABLE_TELEMETRY": "1",
            "INTERFERENCE_HOME": str(home.path),
            "PYTHONWARNINGS": "ignore",
        }
        return _supervise(
            [sys.executable, "-m", "dagster", "dev", *options], home.warehouse, environment
        )


def _supervise(command: list[str], folder: Path, environment: dict[str, str]) -> int:
    stop = threading.Event()
    # Set first: a process started in the background ignores SIGINT, and its children would too.
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda *_: stop.set())
    with subprocess.Popen(
        command, cwd=folder, env=os.environ | environment, process_group=0
    ) as server:
        while server.poll() is None:
            if stop.wait(0.2):
                server.send_signal(signal.SIGINT)
                server.wait()
    return 0 if stop.is_set() else server.returncode


def _require_free(port: int) -> None:
    try:
        socket.create_server((HOST, port)).close()
    except OSError as error:
        raise InputError(
            f"Port {port} cannot be used ({os.strerror(error.errno or 0)}). Choose another with "
            "--port."
        ) from None
