import datetime as dt

import dagster as dg

from interference_pipeline.orchestration.instance import open_instance
from interference_pipeline.orchestration.location import build_definitions
from interference_pipeline.orchestration.resources import SparkResource, Workspace


def workspace(world):
    return Workspace(path=str(world.path), spark=SparkResource())


def test_telemetry_is_off_although_the_homes_path_has_brackets(fresh):
    with open_instance(fresh.home) as instance:
        assert "[" in str(fresh.path) and not instance.telemetry_enabled


def test_the_sensor_adds_new_files_and_ignores_odd_names(fresh):
    definitions, instance = build_definitions(str(fresh.path)), dg.DagsterInstance.ephemeral()
    (fresh.home.experiments / "not a slug.yaml").touch()
    with dg.build_sensor_context(instance, resources={"workspace": workspace(fresh)}) as context:
        definitions.resolve_sensor_def("new_experiments").evaluate_tick(context)
    assert instance.get_dynamic_partitions("experiment") == ["exp"]


def test_a_broken_or_unlaunched_experiment_does_not_stop_the_schedule(launched):
    launched.home.experiment_file("broken").write_text("graph: [")
    launched.edit({}, name="draft")
    definitions = build_definitions(str(launched.path))
    with open_instance(launched.home) as instance:
        context = dg.build_schedule_context(
            instance,
            dt.datetime.now(dt.UTC),
            repository_def=definitions.get_repository_def(),
            resources={"workspace": workspace(launched)},
        )
        with context:
            tick = definitions.resolve_schedule_def("daily_analysis").evaluate_tick(context)
    assert [request.partition_key for request in tick.run_requests] == ["exp"]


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
        }
    tableless = {name for name, found in shown.items() if "dagster/column_schema" not in found}
    assert len(shown) == 12 and tableless == {"cluster_plan", "launch", "exposures", "report"}
    assert shown["cluster_plan"]["how"].value == shown["exposures"]["how"].value == "not needed"
    assert shown["launch"]["version"].value == analyzed.store.current_id("arm_assignments")
    assert 0.5 < shown["balanced_clusters"]["rho_c"].value < 1
    test = shown["interference_test"]
    assert (
        test["verdict"].value.startswith("Interference detected")
        and "data:image/svg" in test["plot"].value
    )
    assert isinstance(test["delta"], dg.FloatMetadataValue)
