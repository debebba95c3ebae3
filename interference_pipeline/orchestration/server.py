"""Dagster's UI and daemon beside the reports, on loopback and on one home."""

import os
import signal
import socket
import subprocess
import sys
import threading
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

from interference_pipeline.orchestration.instance import (
    glob_safe_path,
    instance_folder,
    prepare_run_queue,
)
from interference_pipeline.orchestration.jobs import STARTED_IN
from interference_pipeline.orchestration.report_server import port_error, serve_reports
from interference_pipeline.orchestration.site import HOST
from interference_pipeline.warehouse import durable
from interference_pipeline.warehouse.home import Home

WORKSPACE = """\
load_from:
  - python_module:
      module_name: interference_pipeline.orchestration.standalone
      location_name: interference
"""


def serve(
    home: Home, port: int, reports_port: int | None, started: Callable[[str, str], None]
) -> int:
    """Serve until interrupted or told to stop, and return Dagster's exit code.

    `started` is called with the URLs of the index and of Dagster.
    """
    dagster, folder = f"http://{HOST}:{port}", instance_folder(home)
    with ExitStack() as stack:
        # Dagster's port is held meanwhile, so that the reports cannot take it.
        with _reserve_port(port):
            index = stack.enter_context(serve_reports(home, reports_port, dagster))
        started(index, dagster)
        prepare_run_queue(home)
        folder = stack.enter_context(glob_safe_path(folder))
        durable.write_text(workspace := folder / "workspace.yaml", WORKSPACE)
        options = ["-w", str(workspace), "-h", HOST, "-p", str(port), "--log-level", "warning"]
        environment = {
            "DAGSTER_HOME": str(folder),
            "DAGSTER_DISABLE_TELEMETRY": "1",
            "INTERFERENCE_HOME": str(home.path),
            STARTED_IN: str(Path.cwd()),
            "PYTHONWARNINGS": "ignore",
        }
        command = [sys.executable, "-m", "dagster", "dev", *options]
        return _supervise(command, home.warehouse, environment)


def _supervise(command: list[str], folder: Path, environment: dict[str, str]) -> int:
    """Run the command and pass on any signal to stop. Returns its exit code, or 0 if so stopped."""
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


def _reserve_port(port: int) -> socket.socket:
    try:
        return socket.create_server((HOST, port))
    except OSError as error:
        raise port_error(port, error, "--port") from None
