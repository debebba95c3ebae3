"""A deployment whose runs each get a fresh copy of the home."""

import shutil

import dagster as dg
import pytest

import interference_pipeline as ip


@pytest.fixture
def instance():
    with dg.DagsterInstance.ephemeral() as opened:
        yield opened


def problem_in(home, job, instance):
    """Why the job fails, or None."""
    job = ip.dagster_definitions(home).resolve_job_def(f"{job}_experiment")
    result = job.execute_in_process(instance=instance, partition_key="exp", raise_on_error=False)
    for event in result.get_step_failure_events():
        return event.step_failure_data.user_failure_data.description
    return None


@pytest.mark.slow
def test_a_launch_that_vanished_stops_every_run_until_it_is_restored(designed, instance, tmp_path):
    assert not problem_in(shutil.copytree(designed.path, tmp_path / "gone"), "launch", instance)
    version = designed.store.current_id("arm_assignments")
    sensor = ip.dagster_definitions(designed.path).resolve_sensor_def("new_experiments")
    with pytest.raises(dg.Failure, match="does not have that launch"):
        sensor.evaluate_tick(dg.build_sensor_context(instance))
    assert "must see the same home" in designed.run("status")["experiments"][0]["failure"]
    for job in ("design", "analyze"):
        assert f"launch of exp with assignment {version}" in problem_in(
            designed.path, job, instance
        )

    designed.edit({"seed": 2})
    designed.run("design")
    assert problem_in(designed.path, "launch", instance) and not designed.store.is_launched
    designed.edit({"seed": 1})
    designed.run("design")
    assert not problem_in(designed.path, "launch", instance)
    assert not problem_in(designed.path, "design", instance)


def test_a_design_that_vanished_is_blamed_on_the_home(fresh, instance, tmp_path):
    assert not problem_in(shutil.copytree(fresh.path, tmp_path / "gone"), "design", instance)
    assert "must see the same home" in problem_in(fresh.path, "launch", instance)
