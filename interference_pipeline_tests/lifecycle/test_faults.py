"""Real processes that are killed, starved of disk, or run at once."""

import json
import resource
import signal
import subprocess
import sys

import duckdb
import pytest

from interference_pipeline.lifecycle.stages import STAGES
from interference_pipeline.orchestration.instance import open_instance
from interference_pipeline.warehouse.versions import Version
from interference_pipeline_tests.world import World

pytestmark = pytest.mark.slow
PATIENCE = 240

# Imports once, then forks a command for each number it is given, and kills that command at its
# n-th flush to disk. Every step that makes something durable flushes just before and after.
KILLER = """
import os, signal, sys
import dagster, igraph, pyarrow
import interference_pipeline.orchestration.instance, interference_pipeline.report.page
from interference_pipeline.cli.main import main
from interference_pipeline.inputs.type.lookup import Lookup

Lookup(pyarrow.array(["loads numba"]))
dagster.DagsterInstance.ephemeral().dispose()
for line in sys.stdin:
    if not (child := os.fork()):
        left, flush = int(line), os.fsync
        def fsync(descriptor):
            global left
            if (left := left - 1) < 0:
                os.kill(os.getpid(), signal.SIGKILL)
            flush(descriptor)
        os.fsync = fsync
        os.dup2(2, 1)
        try:
            main()
        except SystemExit as exit:
            os._exit(exit.code)
    print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), flush=True)
"""


def assert_whole(world):
    for folder in (f for asset in STAGES for f in world.store.folder.glob(f"{asset}/[0-9a-f]*/")):
        assert Version.open(folder).damaged_files() == []
    for asset in world.store.assets():
        assert world.store.latest(asset) is None or world.store.current(asset).damaged_files() == []


def finished(process):
    out, err = process.communicate(timeout=PATIENCE)
    assert process.returncode == 0, err
    return json.loads(out)


@pytest.mark.dagster_on_disk
@pytest.mark.parametrize(
    ("stage", "verb", "stride"),
    [("fresh", "design", 3), ("designed", "launch", 1), ("launched", "analyze", 2)],
)
def test_sigkill_at_many_points_needs_no_clean_up(request, homes, stage, verb, stride):
    world = request.getfixturevalue(stage)
    line, kills = [sys.executable, "-c", KILLER, verb, "exp", "--home", world.path], 0
    with subprocess.Popen(line, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as killer:
        while True:
            print(kills * stride, file=killer.stdin, flush=True)
            if (code := int(killer.stdout.readline())) != -signal.SIGKILL:
                break
            kills += 1
            assert_whole(world)
    assert code == 0 and kills >= 5
    asset = "interference_test" if verb == "analyze" else "arm_assignments"
    assert world.store.current_id(asset) == World(homes / "analyzed").store.current_id(asset)
    assert world.run("verify")["ok"] and not list(world.path.rglob(".partial-*"))
    with open_instance(world.home) as instance:
        assert all(run.is_finished for run in instance.get_runs())


@pytest.mark.dagster_on_disk
@pytest.mark.parametrize("limit", [20_000, 400_000])
def test_a_failed_write_loses_nothing(analyzed, limit):
    before = analyzed.store.current_id("interference_test")
    analyzed.edit(
        {"metrics": {f"m{at}": {"column": "sessions"} for at in range(12)}, "analysis.redraws": 0}
    )
    process = analyzed.start(
        "analyze", preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit))
    )
    _, err = process.communicate(timeout=PATIENCE)
    assert (
        process.returncode == 2 and "Nothing stored was lost" in err and "Traceback" not in err
    ), err
    assert_whole(analyzed)
    assert analyzed.store.current_id("interference_test") == before
    assert len(analyzed.run("analyze")["metrics"]) == 12


@pytest.mark.dagster_on_disk
def test_runs_of_one_experiment_and_of_two_at_once(fresh):
    fresh.edit({"seed": 2}, name="other")
    first, second, other = map(
        finished, [fresh.start("design", name) for name in ("exp", "exp", "other")]
    )
    assert first["versions"] == second["versions"] != other["versions"]
    assert_whole(fresh)
    with duckdb.connect(fresh.home.warehouse / "warehouse.duckdb", read_only=True) as connection:
        assert connection.execute(
            "select count(distinct experiment) from arm_assignments"
        ).fetchall() == [(2,)]


@pytest.mark.parametrize("read_only", [True, False])
def test_an_open_notebook_blocks_nothing(launched, read_only):
    launched.run("status")
    catalog = launched.home.warehouse / "warehouse.duckdb"
    with duckdb.connect(catalog, read_only=read_only) as notebook:
        assert finished(launched.start("analyze"))["status"] == "final"
        assert notebook.execute("select count(*) from arm_assignments").fetchall() == [
            (len(launched.assignment()),)
        ]
    with duckdb.connect(catalog, read_only=True) as reopened:
        assert reopened.execute("select look from interference_test").fetchall() == [("final",)]
