"""The home's Dagster instance, which the command and the UI share, and running a job in it."""

import re
import tempfile
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import dagster as dg
from filelock import FileLock, Timeout

from interference_pipeline.errors import InterferenceError, NotReady
from interference_pipeline.orchestration.assets import SKIPPED
from interference_pipeline.orchestration.automation import AUTOMATIC, AUTOMATIC_TAGS, record_failure
from interference_pipeline.orchestration.location import build_definitions
from interference_pipeline.orchestration.partitions import register_experiments, register_launches
from interference_pipeline.orchestration.site import Site
from interference_pipeline.warehouse import durable
from interference_pipeline.warehouse.home import Home

KILLED = "The command that ran it was killed."
ABANDONED = "`interference ui` was stopped while it ran."
UNLIMITED_QUEUE = """\
# The warehouse's own locks order the runs. A limit here would count killed runs for ever.
concurrency:
  runs:
    max_concurrent_runs: -1
"""
"""What release 0.1 wrote in place of QUEUE."""
QUEUE = f"""\
# Runs that the schedule and the sensor start wait for each other. Those that people start do not.
concurrency:
  runs:
    max_concurrent_runs: -1
    tag_concurrency_limits:
      - key: {AUTOMATIC}
        limit: 1
"""
MONITORING = """\
# Stops an automatic run that is past its time limit.
run_monitoring:
  enabled: true
  poll_interval_seconds: 30
"""
SETTINGS = f"""\
telemetry:
  enabled: false
nux:
  enabled: false
{QUEUE}\
{MONITORING}\
# Every event is in the UI. This keeps them out of the terminal.
python_logs:
  python_log_level: WARNING
compute_logs:
  module: dagster.core.storage.noop_compute_log_manager
  class: NoOpComputeLogManager
retention:
  sensor:
    purge_after_days:
      skipped: 1
"""
"""The content of a new home's dagster.yaml."""


def site_of(home: Home) -> Site:
    """The site of a home's own Dagster instance."""
    return Site(str(home.path), instance_is_in_home=True)


def instance_folder(home: Home) -> Path:
    """The folder of the home's Dagster instance, which is created if it is missing.

    The folder is built aside and renamed, since a kill would leave its databases half created.
    """
    folder = home.path / "dagster"
    if (folder / "dagster.yaml").exists():
        return folder
    home.write_format_file()
    with durable.locked(home.warehouse / "lock", "Dagster's set-up"):
        durable.remove_partials(home.path)
        if not folder.exists():
            with durable.atomic_write(folder) as partial:
                partial.mkdir()
                (partial / "dagster.yaml").write_text(SETTINGS)
                with _instance_at(partial) as instance:
                    # Each of its three databases is created on first use.
                    register_experiments(instance, site_of(home))
                    instance.get_runs_count()
                    instance.all_instigator_state()
        elif not (folder / "dagster.yaml").exists():
            durable.write_text(folder / "dagster.yaml", SETTINGS)
    return folder


@contextmanager
def glob_safe_path(folder: Path) -> Iterator[Path]:
    """The folder, or a link to it if its path has special characters.

    Dagster reads the path as a pattern and as a URL. Given a bracket it would not find
    dagster.yaml, and would silently run with telemetry on.
    """
    if not set(str(folder)) & set("[]*?%#"):
        yield folder
        return
    with tempfile.TemporaryDirectory(prefix="interference-") as links:
        (link := Path(links, "dagster")).symlink_to(folder)
        yield link


@contextmanager
def _instance_at(folder: Path) -> Iterator[dg.DagsterInstance]:
    with glob_safe_path(folder) as path, dg.DagsterInstance.from_config(str(path)) as instance:
        yield instance


@contextmanager
def open_instance(home: Home) -> Iterator[dg.DagsterInstance]:
    """Open the home's instance, and bring its partitions, launches and killed runs up to date."""
    with _instance_at(instance_folder(home)) as instance:
        register_experiments(instance, site_of(home))
        register_launches(instance, site_of(home))
        _close_killed_runs(instance, home)
        yield instance


def prepare_run_queue(home: Home) -> None:
    """Before the UI starts, upgrade the queue's settings and fail the runs that were abandoned.

    An automatic run that died with the last UI would hold its place in the queue for ever.
    """
    settings = instance_folder(home) / "dagster.yaml"
    text = (old_text := settings.read_text()).replace(UNLIMITED_QUEUE, QUEUE)
    if "run_monitoring" not in text:
        text = f"{text.rstrip()}\n{MONITORING}"
    if text != old_text:
        durable.write_text(settings, text)
    status = dg.DagsterRunStatus
    statuses = [status.STARTING, status.STARTED, status.CANCELING]
    with open_instance(home) as instance:
        for run in instance.get_runs(dg.RunsFilter(statuses=statuses, tags=AUTOMATIC_TAGS)):
            instance.report_run_failed(run, ABANDONED)
            record_failure(site_of(home), run, ABANDONED)


def run_job(
    home: Home,
    job: str,
    name: str,
    *,
    ops: dict[str, Any] | None = None,
    only: Sequence[str] | None = None,
) -> list[str]:
    """Run a job for one experiment in this process, and return its warnings.

    `ops` is the ops' configuration, and `only` selects assets. A user's mistake is raised again
    here.
    """
    home.require_active(name)
    run_id = str(uuid.uuid4())
    loggers = {"console": {"config": {"log_level": "CRITICAL"}}}
    with open_instance(home) as instance, _liveness_lock(home, run_id):
        definition = build_definitions(site_of(home)).resolve_job_def(job)
        result = definition.execute_in_process(
            run_config={"loggers": loggers, "ops": ops or {}},
            instance=instance,
            partition_key=name,
            asset_selection=[dg.AssetKey(asset) for asset in only] if only else None,
            run_id=run_id,
            raise_on_error=False,
        )
    _raise_if_failed(result)
    outputs = (event.step_output_data for event in result.all_events if event.is_successful_output)
    values = (output.metadata.get("warnings") for output in outputs)
    return [text for v in values if isinstance(v, dg.JsonMetadataValue) for text in v.data or ()]


def _raise_if_failed(result: dg.ExecuteInProcessResult) -> None:
    """Raise what stopped the run: Ctrl-C, a user's mistake, a fault, or data that is not ready."""
    for event in result.all_events:
        error = getattr(event.event_specific_data, "error", None)
        if error and re.search(r"ExecutionInterruptedError|^KeyboardInterrupt", error.to_string()):
            raise KeyboardInterrupt
    for event in result.get_step_failure_events():
        failure = event.step_failure_data
        if failure.user_failure_data:
            raise InterferenceError(failure.user_failure_data.description)
        raise RuntimeError(failure.error_display_string)
    if not result.success:
        raise RuntimeError(result.all_events[-1].message)
    for observation in result.get_asset_observation_events():
        raise NotReady(observation.asset_observation_data.asset_observation.metadata[SKIPPED].value)


@contextmanager
def _liveness_lock(home: Home, run_id: str) -> Iterator[None]:
    """Hold a lock that shows a command's run to be alive. If it is killed, its marker stays."""
    file = home.path / "dagster" / "alive" / run_id
    with FileLock(file):
        file.with_suffix(".run").touch()
        yield
        file.with_suffix(".run").unlink()
    file.unlink(missing_ok=True)


def _close_killed_runs(instance: dg.DagsterInstance, home: Home) -> None:
    """Fail the runs of killed commands, which the UI would otherwise show as running for ever."""
    for marker in (home.path / "dagster" / "alive").glob("*.run"):
        with suppress(Timeout), FileLock(marker.with_suffix(""), timeout=0):
            if (run := instance.get_run_by_id(marker.stem)) and not run.is_finished:
                instance.report_run_failed(run, KILLED)
                record_failure(site_of(home), run, KILLED)
            marker.unlink(missing_ok=True)
            marker.with_suffix("").unlink(missing_ok=True)
