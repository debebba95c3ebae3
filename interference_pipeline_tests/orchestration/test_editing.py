"""The job `edit_experiment`, and what `new_experiment` says to those who need it."""

import sys
import threading

import pytest

from interference_pipeline.errors import InputError, InterferenceError
from interference_pipeline.lifecycle.operations.edit import edit_experiment
from interference_pipeline.lifecycle.run import RunContext
from interference_pipeline.orchestration.instance import site_of
from interference_pipeline.orchestration.launchpads import edit_config
from interference_pipeline.orchestration.location import build_definitions
from interference_pipeline.warehouse.runs import read_runs

CAP = {"metrics": {"sessions": {"cap": 0.99}}}


@pytest.fixture
def run_op(instance_in_memory):
    def run(world, job, op, partition=None, **config):
        definition = build_definitions(site_of(world.home)).resolve_job_def(job)
        return definition.execute_in_process(
            {
                "ops": {op: {"config": config}},
                "loggers": {"console": {"config": {"log_level": "CRITICAL"}}},
            },
            instance=instance_in_memory,
            partition_key=partition,
            raise_on_error=False,
        )

    return run


def failure_of(result):
    (event,) = result.get_step_failure_events()
    assert event.step_failure_data.error.stack == [] and not hasattr(sys, "tracebacklimit")
    return event.step_failure_data.user_failure_data.description


@pytest.mark.slow
@pytest.mark.parametrize("how", [{"partition": "exp"}, {"name": "exp"}])
def test_the_job_adds_a_cap_and_names_the_next_job(designed, run_op, how):
    result = run_op(designed, "edit_experiment", "edit_file", settings=CAP, **how)
    (output,) = (e.step_output_data.metadata for e in result.all_events if e.is_successful_output)
    assert output["changed"].value == "`metrics.sessions.cap` was not set and is now 0.99."
    assert output["next"].value == "Run design_experiment."
    assert RunContext.of(designed.home, "exp").spec.metrics["sessions"].cap == 0.99


@pytest.mark.slow
def test_the_job_fails_plainly_and_is_no_failure_of_the_experiment(launched, run_op):
    for config, message in [
        ({"settings": CAP}, "Choose the experiment"),
        ({"settings": CAP, "name": "other", "partition": "exp"}, "Give only one"),
        ({"settings": CAP, "name": "exq"}, "Did you mean 'exp'"),
        ({"partition": "exp"}, "`settings` is empty"),
        ({"settings": {"seed": 2}, "partition": "exp"}, "`seed` was 1 and is now 2"),
    ]:
        assert message in failure_of(run_op(launched, "edit_experiment", "edit_file", **config))
    assert read_runs(launched.home, "exp").failure is None


@pytest.mark.slow
@pytest.mark.parametrize("stage", ["designed", "launched"])
def test_replacing_a_file_with_a_cap_alone_points_to_the_job(request, run_op, stage):
    config = {"name": "exp", "graph": "edges.csv", "settings": CAP, "replace": True}
    result = run_op(request.getfixturevalue(stage), "new_experiment", "write_file", **config)
    assert "`edit_experiment`" in failure_of(result)


@pytest.mark.parametrize(
    ("name", "changes", "message"),
    [
        ("exp", {"metrics.sessions.cap": 99}, "metrics.sessions.cap: must be less than 1"),
        ("exp", {"analysis.alfa": 0.1}, "Did you mean 'alpha'"),
        ("exp", CAP | {"design.treated": 0.4}, "frozen, but `design.treated` was 0.5"),
        ("exp", {"end": None}, "end: this key is required"),
        ("ramp", {"design.treated": 0.4}, "a ramp keeps everyone's variant"),
        ("ramp", {"graph": "other.csv"}, "takes its graph and clusters from exp"),
    ],
)
def test_a_refused_edit_leaves_the_file_as_it_was(launched, name, changes, message):
    launched.edit({"design.follows": "exp", "start": "2025-04-01", "end": "2025-04-07"}, "ramp")
    file = launched.home.experiment_file(name)
    before = file.read_bytes()
    with pytest.raises(InputError) as refusal:
        edit_experiment(launched.home, name, changes)
    assert str(refusal.value).startswith(f"{file} is unchanged") and message in str(refusal.value)
    assert "scratch" not in str(refusal.value) and file.read_bytes() == before


def test_after_launch_only_a_flagged_edit_warns(launched):
    assert not edit_experiment(launched.home, "exp", {"metrics.a.column": "views"}).warnings
    edit = edit_experiment(launched.home, "exp", CAP)
    assert edit.next_job == "analyze_experiment"
    assert "will carry a warning" in edit.warnings[0] and "sessions.cap" in edit.warnings[0]
    edit = edit_experiment(launched.home, "exp", {"metrics.sessions": None})
    assert "The primary metric is now `a`" in edit.changes[-1]


def test_a_draft_is_told_whether_its_design_stands_and_its_sources_exist(designed):
    assert edit_experiment(designed.home, "exp", {"owner": "Feed"}).next_job == "launch_experiment"
    assert "no such file" in edit_experiment(designed.home, "exp", {"graph": "x.csv"}).warnings[0]


def test_a_file_that_breaks_the_rules_can_be_mended(launched):
    launched.edit({"seed": 2, "colour": None})
    with pytest.raises(InterferenceError):
        RunContext.of(launched.home, "exp")
    shown = edit_config(site_of(launched.home), "exp")["ops"]["edit_file"]["config"]
    assert "unknown key 'colour'" in shown["rules"] and "frozen: graph" in shown["rules"]
    assert "seed: 2" in shown["settings_now"]
    edit_experiment(launched.home, "exp", {"seed": 1, "colour": None})
    assert RunContext.of(launched.home, "exp").seed == 1


def test_a_link_its_mode_and_its_line_ends_are_kept(fresh):
    file, real = fresh.home.experiment_file("exp"), fresh.path / "real.yaml"
    real.write_bytes(before := file.read_bytes().replace(b"\n", b"\r\n"))
    real.chmod(0o640), file.unlink(), file.symlink_to(real)
    edit_experiment(fresh.home, "exp", {"seed": 2})
    assert real.read_bytes() == before.replace(b"seed: 1", b"seed: 2")
    assert file.is_symlink() and real.stat().st_mode & 0o777 == 0o640


def test_an_edit_waits_for_a_run_of_the_experiment(fresh):
    editor = threading.Thread(target=edit_experiment, args=(fresh.home, "exp", {"seed": 2}))
    with fresh.store.exclusive():
        editor.start(), editor.join(0.2)
        assert RunContext.of(fresh.home, "exp").seed == 1
    editor.join()
    assert RunContext.of(fresh.home, "exp").seed == 2
