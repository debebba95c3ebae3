"""Real trouble is heard, once, and nothing else looks like trouble."""

import datetime as dt
import json
import signal
import threading
import time
from http.server import BaseHTTPRequestHandler, HTTPServer
from logging import getLogger

import dagster as dg
import pytest
from dagster._core.test_utils import create_run_for_test
from dagster._daemon.monitoring.run_monitoring import check_run_timeout

from interference_pipeline.orchestration import assets
from interference_pipeline.orchestration.automation import MAX_RUNTIME_TAG
from interference_pipeline.orchestration.instance import open_instance, prepare_run_queue, site_of
from interference_pipeline.orchestration.location import build_definitions
from interference_pipeline_tests.lifecycle.test_analyzing import FAULTS, log_exposures
from interference_pipeline_tests.world import command, succeeds


@pytest.fixture
def receiver(monkeypatch):
    class Receiver(BaseHTTPRequestHandler):
        def do_POST(self):
            message = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
            if server.status == 200:
                server.titles.append(message["title"])
            self.send_response(server.status)
            self.end_headers()

        def log_message(self, *_):
            pass

    with HTTPServer(("127.0.0.1", 0), Receiver) as server:
        server.titles, server.status = [], 200
        threading.Thread(target=server.serve_forever, daemon=True).start()
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setenv("INTERFERENCE_NOTIFY", f"json://127.0.0.1:{server.server_port}/s3cret")
        yield server
        server.shutdown()


@pytest.mark.dagster_on_disk
@pytest.mark.slow
def test_each_event_is_sent_once(launched, receiver):
    def sent():
        for _ in range(2):
            command("analyze", "exp", "--home", launched.path)
        titles, receiver.titles = receiver.titles, []
        return titles

    launched.write_activity(days=3, spillover=8)
    assert sent() == ["exp: early alarm"]
    launched.activity.write_text("broken")
    assert sent() == ["exp: the analysis failed"]
    launched.write_activity(spillover=8)
    assert sent() == ["exp: final result"]
    log_exposures(launched, FAULTS["swapped"][0])
    assert sent() == ["exp: the check served_as_assigned failed", "exp: final result"]


@pytest.mark.slow
def test_a_harm_alarm_is_sent_once(launched, receiver):
    for days in (3, 4):
        launched.write_activity(days=days, direct=-3, spillover=0)
        launched.run("analyze")
    assert receiver.titles == ["exp: harm alarm"]


@pytest.mark.dagster_on_disk
@pytest.mark.slow
def test_a_refused_notification_is_tried_again_and_keeps_its_secret(analyzed, receiver):
    receiver.status = 500
    outcome = command("analyze", "exp", "--home", analyzed.path)
    assert outcome.code == 0 and "Address 1 of INTERFERENCE_NOTIFY did not take" in outcome.err
    receiver.status = 200
    analyzed.run("analyze")
    assert receiver.titles == ["exp: final result"]
    stored = b"".join(file.read_bytes() for file in analyzed.path.rglob("*") if file.is_file())
    assert b"s3cret" not in stored + outcome.err.encode()


@pytest.mark.dagster_on_disk
@pytest.mark.slow
def test_an_automatic_run_past_its_limit_is_stopped_and_announced(launched, receiver, monkeypatch):
    monkeypatch.setenv("INTERFERENCE_RUN_TIMEOUT", "1s")
    definitions = build_definitions(site_of(launched.home))
    prepare_run_queue(launched.home)
    with open_instance(launched.home) as instance:
        assert instance.run_monitoring_enabled
        context = dg.build_schedule_context(
            instance, dt.datetime.now(dt.UTC), repository_def=definitions.get_repository_def()
        )
        tick = definitions.resolve_schedule_def("daily_analysis").evaluate_tick(context)
        run = create_run_for_test(instance, "analyze_experiment", tags=tick.run_requests[0].tags)
        instance.report_dagster_event(dg.DagsterEvent("PIPELINE_START", run.job_name), run.run_id)
        time.sleep(1.1)
        # What Dagster's daemon does at each of its polls.
        check_run_timeout(instance, instance.get_run_record_by_id(run.run_id), getLogger(), 0)
        run = instance.get_run_by_id(run.run_id)
        assert run.is_failure
        failure = dg.DagsterEvent("PIPELINE_FAILURE", run.job_name)
        context = dg.build_run_status_sensor_context("dead_runs", failure, instance, run)
        definitions.resolve_sensor_def("dead_runs")(context.for_run_failure())
    assert receiver.titles == ["exp: the analysis failed"]
    assert "INTERFERENCE_RUN_TIMEOUT" in launched.run("status")["experiments"][0]["failure"]


def test_a_time_limit_is_announced_once_however_many_runs_it_stops(launched, receiver, monkeypatch):
    def stopped(*_):
        time.sleep(0.05)
        raise dg.DagsterExecutionInterruptedError

    definitions = build_definitions(site_of(launched.home))
    job, tags = definitions.resolve_job_def("analyze_experiment"), {MAX_RUNTIME_TAG: "0.01"}

    def time_out(instance):
        """A step is interrupted, its run ends, and then the sensor sees the failure."""
        with monkeypatch.context() as patch:
            patch.setattr(assets, "materialize_if_needed", stopped)
            result = job.execute_in_process(
                instance=instance, partition_key="exp", tags=tags, raise_on_error=False
            )
        run = instance.get_run_by_id(result.run_id)
        failure = dg.DagsterEvent("PIPELINE_FAILURE", run.job_name)
        context = dg.build_run_status_sensor_context("dead_runs", failure, instance, run)
        definitions.resolve_sensor_def("dead_runs")(context.for_run_failure())

    failed = "exp: the analysis failed"
    with dg.DagsterInstance.ephemeral() as instance:
        for _ in range(3):
            time_out(instance)
            assert receiver.titles == [failed]
        assert "INTERFERENCE_RUN_TIMEOUT" in launched.run("status")["experiments"][0]["failure"]
        launched.run("analyze")
        time_out(instance)
    assert receiver.titles == [failed, "exp: final result", failed]


@pytest.mark.slow
def test_strict_fails_with_a_failed_check(analyzed):
    strict = "analyze", "exp", "--strict", "--json", "--home", analyzed.path
    assert command(*strict).code == 0
    log_exposures(analyzed, FAULTS["swapped"][0])
    outcome = command(*strict)
    assert (outcome.code, json.loads(outcome.out)["conclusion"]) == (1, "check_failed")
    assert "served_as_assigned" in analyzed.home.index.read_text()


@pytest.mark.dagster_on_disk
@pytest.mark.slow
def test_status_and_the_old_report_say_that_the_last_analysis_failed(analyzed):
    def told():
        status = command("status", "--home", analyzed.path).out
        pages = analyzed.home.report("exp").read_text(), analyzed.home.index.read_text()
        return ["The last analysis failed" in text for text in (status, *pages)]

    analyzed.activity.rename(aside := analyzed.path / "aside")
    analyzed.refuses("analyze")
    assert told() == [True] * 3
    aside.rename(analyzed.activity)
    analyzed.run("analyze")
    assert told() == [False] * 3


@pytest.mark.dagster_on_disk
def test_a_failed_run_leaves_every_experiments_checks_as_they_were(designed):
    designed.edit({"activity.path": "missing.csv"}, name="other")
    assert command("design", "other", "--home", designed.path).code == 2
    with open_instance(designed.home) as instance:
        key = dg.AssetCheckKey(dg.AssetKey("pre_period_balance"), "covariate_balance")
        latest = instance.get_latest_asset_check_evaluation_record(key)
    assert (latest.status.value, latest.evaluation.partition) == ("SUCCEEDED", "exp")


@pytest.mark.dagster_on_disk
def test_retiring_hides_an_experiment_and_deletes_nothing(analyzed):
    def stored():
        return {f: f.read_bytes() for f in analyzed.store.folder.rglob("*") if f.is_file()}

    def shown():
        listed = [row["name"] for row in succeeds("status", "--home", analyzed.path)["experiments"]]
        with open_instance(analyzed.home) as instance:
            assert instance.get_dynamic_partitions("experiment") == listed
        assert ("exp.html" in analyzed.home.index.read_text()) == bool(listed)
        return listed

    before = stored()
    analyzed.run("retire")
    assert shown() == [] and before.items() <= stored().items()
    assert "--undo" in analyzed.refuses("analyze")
    assert analyzed.run("history")["versions"]
    analyzed.run("retire", "--undo")
    assert shown() == ["exp"]


def test_in_a_backfill_an_unlaunched_experiment_waits(fresh):
    job = build_definitions(site_of(fresh.home)).resolve_job_def("analyze_experiment")
    result = job.execute_in_process(partition_key="exp", tags={"dagster/backfill": "b"})
    made = [event.materialization for event in result.get_asset_materialization_events()]
    assert [each.metadata["how"].value for each in made] == ["waiting"] * 6
    assert not fresh.store.assets()


@pytest.mark.dagster_on_disk
@pytest.mark.slow
@pytest.mark.parametrize("during", ["Reading the graph", "Clustering"])
def test_ctrl_c_is_one_line(fresh, during):
    process = fresh.start("design", preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL))
    next(line for line in process.stderr if during in line)
    process.send_signal(signal.SIGINT)
    out, err = process.communicate()
    assert (process.returncode, out) == (130, "") and "Traceback" not in err
    assert err.splitlines()[-1].startswith("Interrupted.")
    assert succeeds("status", "--home", fresh.path)["experiments"][0]["failure"] is None


def test_a_run_that_dies_without_a_word_is_recorded(launched):
    definitions = build_definitions(site_of(launched.home))
    with dg.DagsterInstance.ephemeral() as instance:
        run = instance.add_run(
            dg.DagsterRun("analyze_experiment", tags={"dagster/partition": "exp"})
        )
        death = instance.report_run_failed(run)
        context = dg.build_run_status_sensor_context("dead_runs", death, instance, run)
        definitions.resolve_sensor_def("dead_runs")(context.for_run_failure())
    (status,) = launched.run("status")["experiments"]
    assert "The last analysis failed" in status["failure"] and "died" in status["failure"]
