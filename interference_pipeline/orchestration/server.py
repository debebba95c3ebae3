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
    instance_folder,
    plainly_named,
    ready_the_queue,
)
from interference_pipeline.orchestration.jobs import STARTED_IN
from interference_pipeline.orchestration.pages import port_refusal, serving_pages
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
    """Until it is interrupted or told to stop. Gives Dagster's exit code.

    `started` is given the addresses of the index and of Dagster.
    """
    dagster, folder = f"http://{HOST}:{port}", instance_folder(home)
    with ExitStack() as stack:
        # Dagster's port is held meanwhile, so that the reports cannot take it.
        with _reserved(port):
            index = stack.enter_context(serving_pages(home, reports_port, dagster))
        started(index, dagster)
        ready_the_queue(home)
        folder = stack.enter_context(plainly_named(folder))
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


def _reserved(port: int) -> socket.socket:
    try:
        return socket.create_server((HOST, port))
    except OSError as error:
        raise port_refusal(port, error, "--port") from None
