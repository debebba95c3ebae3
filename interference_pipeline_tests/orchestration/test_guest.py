"""Our definitions inside a project that has its own storage, executor and names."""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import dagster as dg
import pytest

import interference_pipeline as ip
from interference_pipeline.definitions import defs as released
from interference_pipeline.errors import InputError
from interference_pipeline_tests.world import ROOT


class Shelf(dg.IOManager):
    def __init__(self):
        self.kept = {}

    def handle_output(self, context, value):
        self.kept[context.asset_key] = value

    def load_input(self, context):
        return self.kept[context.asset_key]


def project(shelf, *, with_report=True):
    @dg.asset(key=["lake", "events"])
    def events():
        return 20

    @dg.asset(key="report" if with_report else "theirs", ins={"n": dg.AssetIn(events.key)})
    def report(n):
        return n + 1

    return dg.Definitions(
        assets=[events, report],
        jobs=[dg.define_asset_job("nightly", [events, report])],
        resources={"io_manager": shelf} | ({"spark": "theirs"} if with_report else {}),
        executor=dg.multiprocess_executor,
    )


@pytest.mark.dagster_on_disk
@pytest.mark.slow
def test_both_run_side_by_side_on_a_fresh_instance(designed, tmp_path):
    ours = ip.dagster_definitions(
        designed.path, key_prefix="ab", upstream={"activity": ["lake", "events"]}
    )
    another = ip.dagster_definitions(tmp_path / "other", key_prefix=["cd", "ef"])
    merged = dg.Definitions.merge(project(shelf := Shelf()), ours, another)
    dg.Definitions.validate_loadable(merged)
    with dg.DagsterInstance.ephemeral() as instance:

        def run(job, **partition):
            return merged.resolve_job_def(job).execute_in_process(instance=instance, **partition)

        run("nightly")
        run("ab_design_experiment", partition_key="exp")
        run("ab_launch_experiment", partition_key="exp")
        designed.write_activity(spillover=1.5)
        analysis = run("ab_analyze_experiment", partition_key="exp")
    assert shelf.kept == {dg.AssetKey(["lake", "events"]): 20, dg.AssetKey("report"): 21}
    assert ip.read_result("exp", home=designed.path).conclusion == "biased"
    assert {c.asset_key.path[0] for c in analysis.get_asset_check_evaluations()} == {"ab"}
    outcomes = merged.resolve_asset_graph().get(dg.AssetKey(["ab", "outcomes"]))
    assert dg.AssetKey(["lake", "events"]) in outcomes.parent_keys
    executors = [
        merged.resolve_job_def(j).executor_def for j in ("nightly", "ab_design_experiment")
    ]
    assert executors == [dg.multiprocess_executor, dg.in_process_executor]


def test_the_released_location_sets_nothing_global_either():
    merged = dg.Definitions.merge(project(shelf := Shelf(), with_report=False), released)
    merged.resolve_job_def("nightly").execute_in_process()
    assert shelf.kept[dg.AssetKey("theirs")] == 21


def test_a_misspelt_source_is_refused():
    with pytest.raises(InputError, match="Did you mean 'activity'"):
        ip.dagster_definitions(upstream={"activty": "events"})


@pytest.mark.slow
def test_it_runs_from_a_read_only_install_with_no_home(fresh):
    """Root may write anywhere, and so has to give that right up."""
    plainly = ["setpriv", "--bounding-set=-dac_override"] if os.geteuid() == 0 else []
    with tempfile.TemporaryDirectory() as name:
        (folder := Path(name)).chmod(0o755)
        package = folder / "site" / "interference_pipeline"
        shutil.copytree(ROOT / package.name, package, ignore=shutil.ignore_patterns("__pycache__"))
        home = shutil.copytree(fresh.path, folder / "home")
        for root, mode in ((package.parent, 0o555), (home, 0o777)):
            for place in (root, *root.rglob("*")):
                place.chmod(mode)
        script = (
            "import os, sys, dagster, interference_pipeline as ip\n"
            "assert ip.__file__.startswith(os.getcwd()) and not os.access('.', os.W_OK)\n"
            "job = ip.dagster_definitions(sys.argv[1]).resolve_job_def('design_experiment')\n"
            "job.execute_in_process(partition_key='exp')"
        )
        done = subprocess.run(
            [*plainly, sys.executable, "-c", script, home],
            cwd=package.parent,
            env={"HOME": "/nonexistent", "DAGSTER_DISABLE_TELEMETRY": "1", "PATH": os.defpath},
            capture_output=True,
            text=True,
        )
        assert done.returncode == 0, done.stderr
        assert "ready to launch" in (home / "reports/exp.html").read_text()
