"""Dagster's UI and daemon, on loopback and on one home."""

import os
import signal
import socket
import subprocess
import sys
from contextlib import suppress

from interference_pipeline.errors import InputError
from interference_pipeline.orchestration.instance import instance_folder, open_instance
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
    with open_instance(home):
        folder = instance_folder(home)
    durable.write_text(folder / "workspace.yaml", WORKSPACE)
    command = [
        sys.executable,
        "-m",
        "dagster",
        "dev",
        "-w",
        "workspace.yaml",
        "-h",
        HOST,
        "-p",
        str(port),
        "--log-level",
        "warning",
    ]
    environment = {
        "DAGSTER_HOME": str(folder),
        "INTERFERENCE_HOME": str(home.path),
        "PYTHONWARNINGS": "ignore",
    }
    stopping: list[int] = []

    def stop(number: int, _frame: object) -> None:
        stopping.append(number)
        with suppress(NameError):
            server.send_signal(signal.SIGINT)

    # Set first: a process started in the background ignores SIGINT, and its children would too.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, stop)
    server = subprocess.Popen(command, cwd=folder, env=os.environ | environment)
    code = server.wait()
    return 0 if stopping else code


def _require_free(port: int) -> None:
    try:
        socket.create_server((HOST, port)).close()
    except OSError as error:
        raise InputError(
            f"Port {port} cannot be used ({os.strerror(error.errno or 0)}). Choose another with --port."
        ) from None
