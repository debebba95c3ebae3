import datetime as dt
import re
import tarfile

import dagster as dg
import pytest
from dagster._core.remote_origin import (
    RegisteredCodeLocationOrigin,
    RemoteJobOrigin,
    RemoteRepositoryOrigin,
)
from dagster._core.test_utils import create_run_for_test
from dagster._daemon.run_coordinator import QueuedRunCoordinatorDaemon

from interference_pipeline.orchestration.automation import AUTOMATIC_TAGS
from interference_pipeline.orchestration.instance import (
    instance_folder,
    open_instance,
    prepare_run_queue,
    site_of,
)
from interference_pipeline.orchestration.location import build_definitions
from interference_pipeline_tests.compatibility.test_released import HERE


def test_telemetry_is_off_although_the_homes_path_has_brackets(fresh):
    with open_instance(fresh.home) as instance:
        assert "[" in str(fresh.path) and not instance.telemetry_enabled


def test_the_sensor_adds_new_files_and_ignores_odd_names(fresh):
    definitions, instance = build_definitions(site_of(fresh.home)), dg.DagsterInstance.ephemeral()
    (fresh.home.experiments / "not a slug.yaml").touch()
    with dg.build_sensor_context(instance) as context:
        definitions.resolve_sensor_def("new_experiments").evaluate_tick(context)
    assert instance.get_dynamic_partitions("experiment") == ["exp"]


def test_a_broken_or_unlaunched_experiment_does_not_stop_the_schedule(launched):
    launched.home.experiment_file("broken").write_text("graph: [")
    launched.edit({}, name="draft")
    definitions = build_definitions(site_of(launched.home))
    with open_instance(launched.home) as instance:
        context = dg.build_schedule_context(
            instance,
            dt.datetime.now(dt.UTC),
            repository_def=definitions.get_repository_def(),
        )
        with context:
            tick = definitions.resolve_schedule_def("daily_analysis").evaluate_tick(context)
    assert [request.partition_key for request in tick.run_requests] == ["exp"]
    assert tick.run_requests[0].tags.items() >= AUTOMATIC_TAGS.items()


def next_to_start(instance):
    """As Dagster's own daemon would choose them."""
    chosen = QueuedRunCoordinatorDaemon(1)._get_runs_to_dequeue(
        instance, instance.get_concurrency_config(), None
    )
    return [run.job_name for run in chosen]


@pytest.mark.dagster_on_disk
@pytest.mark.parametrize("is_upgraded", [False, True])
def test_automatic_runs_wait_for_each_other_but_not_for_a_dead_one(fresh, is_upgraded):
    if is_upgraded:
        with tarfile.open(HERE / "format-1.tar.xz") as archive:
            released = archive.extractfile("home/dagster/dagster.yaml").read()
        (instance_folder(fresh.home) / "dagster.yaml").write_bytes(released)
    prepare_run_queue(fresh.home)
    with open_instance(fresh.home) as instance:
        for name, tags in (("first", AUTOMATIC_TAGS), ("second", AUTOMATIC_TAGS), ("by_hand", {})):
            origin = RemoteJobOrigin(
                RemoteRepositoryOrigin(RegisteredCodeLocationOrigin("here"), "repository"), name
            )
            create_run_for_test(
                instance,
                name,
                tags=tags,
                status=dg.DagsterRunStatus.QUEUED,
                remote_job_origin=origin,
            )
        assert next_to_start(instance) == ["first", "by_hand"]
        create_run_for_test(
            instance, "dead", tags=AUTOMATIC_TAGS, status=dg.DagsterRunStatus.STARTED
        )
        assert next_to_start(instance) == ["by_hand"]
        prepare_run_queue(fresh.home)
        assert next_to_start(instance) == ["first", "by_hand"]


def test_the_commands_runs_show_schemas_figures_and_the_verdict(analyzed):
    with open_instance(analyzed.home) as instance:
        assert {run.job_name for run in instance.get_runs()} == {
            "design_experiment",
            "launch_experiment",
            "analyze_experiment",
        }
        shown = {
            key.path[0]: instance.get_latest_materialization_event(
                key
            ).asset_materialization.metadata
            for key in instance.get_asset_keys()
            if key.path[0] not in ("graph", "activity")
        }
    tableless = {name for name, found in shown.items() if "dagster/column_schema" not in found}
    assert len(shown) == 15
    assert tableless == {
        "unit_attributes",
        "cluster_plan",
        "launch",
        "exposures",
        "newcomer_outcomes",
        "graph_drift",
        "report",
    }
    assert shown["cluster_plan"]["how"].value == shown["exposures"]["how"].value == "not needed"
    assert shown["launch"]["version"].value == analyzed.store.current_id("arm_assignments")
    assert 0.5 < shown["balanced_clusters"]["rho_c"].value < 1
    test = shown["interference_test"]
    assert (
        test["verdict"].value.startswith("Interference detected")
        and "data:image/svg" in test["plot"].value
    )
    assert isinstance(test["delta"], dg.FloatMetadataValue)
    assert re.fullmatch(r"http://127\.0\.0\.1:\d+/reports/exp\.html", test["report"].url)
    assert shown["arm_assignments"]["launched"].value.endswith("UTC")
    design = shown["pre_period_balance"]
    assert "is launched" in design["design"].value and "data:image/svg" in design["plot"].value


@pytest.mark.dagster_on_disk
@pytest.mark.slow
def test_new_data_is_analyzed_once_it_has_stopped_changing(designed):
    designed.run("design")
    designed.run("launch")
    definitions, cursor = build_definitions(site_of(designed.home)), None

    def tick():
        nonlocal cursor
        context = dg.build_sensor_context(instance, cursor, definitions=definitions)
        result = definitions.resolve_sensor_def("new_data").evaluate_tick(context)
        cursor = result.cursor
        return [request.partition_key for request in result.run_requests]

    with dg.DagsterInstance.ephemeral() as instance:
        assert [tick(), tick()] == [[], []]
        designed.write_activity(days=2)
        assert [tick(), tick(), tick()] == [[], ["exp"], []]
        asked = []
        for _ in range(9):
            designed.activity.touch()
            asked += tick() + tick()
    assert asked == ["exp"] * 5


def test_an_interim_look_shows_no_p_value_in_dagster(launched):
    launched.write_activity(days=3)
    with dg.DagsterInstance.ephemeral() as instance:
        job = build_definitions(site_of(launched.home)).resolve_job_def("analyze_experiment")
        result = job.execute_in_process(instance=instance, partition_key="exp")
    (test,) = result.asset_materializations_for_node("interference_test")
    assert "delta" in test.metadata and not [key for key in test.metadata if "p_value" in key]
    assert not re.search(r"\bp [=<]", test.metadata["summary"].value)
