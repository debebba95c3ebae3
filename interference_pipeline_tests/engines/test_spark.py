"""Two real executor processes on loopback, against the local engine."""

import json
import os
import shutil
import subprocess
import sys
from contextlib import closing, suppress
from importlib.util import find_spec

import duckdb
import numpy as np
import pandas as pd
import psutil
import pytest

from interference_pipeline.engines.choice import Engines
from interference_pipeline.errors import InputError
from interference_pipeline.inputs.interpret.edges import read_edges
from interference_pipeline.inputs.reader import temporary_reader
from interference_pipeline.lifecycle.run import locked_run
from interference_pipeline.lifecycle.runner import build
from interference_pipeline.lifecycle.stages import (
    graph_drift,
    graph_snapshot,
    interference_test,
    outcomes,
)
from interference_pipeline.lifecycle.tables import network_of
from interference_pipeline.spec import GraphSource
from interference_pipeline_tests.lifecycle.test_precision import BOTH, write_members
from interference_pipeline_tests.servers import needs
from interference_pipeline_tests.world import ROOT, World

CLUSTER, ONE_PROCESS = "master: local-cluster[2,1,1500]", "master: local[2]"


@pytest.fixture
def spark():
    needs(shutil.which("java") and find_spec("pyspark"), "Java or the spark extra")


def executors(process):
    """By id: Spark's helpers come and go, and for an instant each looks like its parent."""
    found = {}
    for child in psutil.Process(process.pid).children(recursive=True):
        with suppress(psutil.NoSuchProcess):
            if "--executor-id" in (line := child.cmdline()):
                found.setdefault(line[line.index("--executor-id") + 1], child)
    return list(found.values())


@pytest.mark.slow
def test_spark_matches_the_local_engine_although_an_executor_dies(spark, fresh, tmp_path):
    edges = pd.read_csv(fresh.graph)
    edges.assign(n=np.arange(len(edges)) % 7 / 3).to_parquet(fresh.path / "edges.parquet")
    fresh.edit({"graph": {"path": "../edges.parquet", "weight": "n"}})
    write_members(fresh)
    fresh.edit({"exposures": "../log.csv", "analysis": BOTH})
    local = World(shutil.copytree(fresh.path, tmp_path / "local"))
    local.edit({"design.method": "reldg"})
    fresh.edit({"engine": "spark"})
    (fresh.path / "spark.yaml").write_text(CLUSTER)

    with fresh.start("design") as process:
        assert any("Restreaming" in line for line in process.stderr)
        alive = executors(process)
        assert len(alive) == 2
        alive[0].kill()
        out, err = process.communicate(timeout=600)
    assert process.returncode == 0, err
    assert json.loads(out)["versions"] == local.run("design")["versions"]

    for world in (fresh, local):
        world.run("launch")
        world.write_activity(spillover=1.5)
        world.assignment()[::2].to_csv(world.path / "log.csv", index=False)
        rows = pd.read_parquet(world.activity).reset_index(names="event")
        rows["sessions"] = rows["sessions"].mask(rows["event"] % 11 == 0)
        pd.concat([rows, rows[::7]]).to_csv(world.path / "activity.csv", index=False)
        world.edit({"activity.path": "../activity.csv", "activity.event_id": "event"})
    out, err = fresh.start("analyze").communicate(timeout=600)
    assert out, err
    on_spark, here = json.loads(out), local.run("analyze")
    assert (on_spark["metrics"], on_spark["checks"]) == (here["metrics"], here["checks"])

    fresh.edit({"engine": "local", "analysis.alpha": 0.01})
    assert fresh.run("analyze")["metrics"]["sessions"]["verdict"] == "detected"
    assert fresh.run("verify")["ok"]
    with duckdb.connect(fresh.home.warehouse / "warehouse.duckdb", read_only=True) as connection:
        assert (
            connection.execute("select count(*) from graph_neighbours").fetchall()
            == connection.execute("select sum(degree) from graph_snapshot").fetchall()
        )


def assert_same_on_spark(run, stage, engines):
    local = stage.current(run.store).version.manifest
    inputs = {asset: run.store.open(asset, version) for asset, version in local.inputs.items()}
    made = build(run.home, run.store, stage, inputs, [], local.settings, engines["spark"], "")
    assert made[1].compute_hash() == local.content_hash


@pytest.mark.slow
def test_spark_makes_the_same_graph_metrics_and_drift_of_a_log(spark, logged):
    from interference_pipeline.engines.spark_context import driver_heap

    logged.edit({"graph.where": {"kind": ["text", "it's"]}})
    logged.run_through()
    (logged.path / "spark.yaml").write_text(ONE_PROCESS)
    with closing(Engines(logged.home.spark)) as engines, locked_run(logged.home, "exp") as run:
        for stage in (graph_snapshot.STAGE, outcomes.STAGE, graph_drift.STAGE):
            assert_same_on_spark(run, stage, engines)
        (ragged := logged.path / "ragged.csv").write_text("a,b\n" + "1,2\n" * 30_000 + "3,4,5\n")
        with (
            temporary_reader() as reader,
            pytest.raises(InputError, match=r"ragged\.csv, line 30,002"),
        ):
            read_edges(
                reader,
                GraphSource(path=str(ragged), source="a", target="b"),
                engines["spark"].totals,
            )
        heap = engines["spark"].context._jvm.Runtime.getRuntime().maxMemory()
        assert heap == pytest.approx(int(driver_heap().removesuffix("m")) << 20, rel=0.15)


@pytest.mark.slow
def test_spark_makes_the_same_design_and_result_of_a_directed_log(spark, logged):
    logged.edit(
        {"graph.direction": "source_affects_target", "metrics": {"n": {"column": "length"}}}
    )
    logged.run_through()
    (logged.path / "spark.yaml").write_text(ONE_PROCESS)
    with closing(Engines(logged.home.spark)) as engines, locked_run(logged.home, "exp") as run:
        for stage in (graph_snapshot.STAGE, interference_test.STAGE):
            assert_same_on_spark(run, stage, engines)
        snapshot, streams = graph_snapshot.STAGE.current(run.store).version, []
        for name in ("local", "spark"):
            graph = network_of(snapshot, engines[name]).to_stream()
            streams.append(graph.neighbour_sums([np.arange(graph.units)]))
        assert np.array_equal(*streams)


THEIR_OWN = """
import sys
from pyspark.sql import SparkSession
from interference_pipeline_tests.world import command

theirs = SparkSession.builder.master("local[2]").config(map={
    "spark.driver.host": "127.0.0.1", "spark.driver.bindAddress": "127.0.0.1",
    "spark.ui.enabled": "false", "spark.sql.session.timeZone": "Asia/Tokyo",
}).getOrCreate()
state = lambda: (theirs.conf.getAll, sorted(theirs.sparkContext.getConf().getAll()))
before = state()
outcome = command("analyze", "exp", "--json", "--home", sys.argv[1])
assert "Spark already runs" in outcome.err and "have no effect" in outcome.err, outcome.err
assert state() == before and SparkSession.getActiveSession() is theirs
assert not theirs.sparkContext._jsc.getPersistentRDDs() and theirs.range(7).count() == 7
print(outcome.out)
"""


@pytest.mark.slow
def test_a_session_that_others_started_is_used_and_left_as_it_was(spark, launched, tmp_path):
    local = World(shutil.copytree(launched.path, tmp_path / "local"))
    launched.edit({"engine": "spark"})
    (launched.path / "spark.yaml").write_text("settings: {spark.sql.session.timeZone: UTC}")
    loopback = dict.fromkeys(["SPARK_LOCAL_IP", "SPARK_LOCAL_HOSTNAME"], "127.0.0.1")
    environment = os.environ | loopback | {"PYSPARK_PYTHON": sys.executable}
    line = [sys.executable, "-c", THEIR_OWN, launched.path]
    done = subprocess.run(line, cwd=ROOT, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout)["metrics"] == local.run("analyze")["metrics"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("settings", "variable", "sign"),
    [
        ("master: sc://127.0.0.1:1/;token=secret", "UNUSED", "(the master sc://127.0.0.1:1/)"),
        ("settings: {spark.api.mode: connect}", "UNUSED", "spark.api.mode"),
        ("{}", "SPARK_REMOTE", "SPARK_REMOTE is set"),
    ],
)
def test_spark_connect_is_refused_by_name(spark, fresh, monkeypatch, settings, variable, sign):
    fresh.edit({"engine": "spark"})
    (fresh.path / "spark.yaml").write_text(settings)
    monkeypatch.setenv(variable, "sc://127.0.0.1:1")
    message = " ".join(fresh.refuses("design").split())
    assert "Spark Connect" in message and sign in message and "secret" not in message


@pytest.mark.slow
def test_pyspark_3_is_refused_by_name(spark, fresh, monkeypatch):
    fresh.edit({"engine": "spark"})
    monkeypatch.setattr("pyspark.__version__", "3.5.1")
    assert "needs pyspark 4, and this is pyspark 3.5.1" in fresh.refuses("design")


def test_a_missing_extra_gets_its_cure(fresh, monkeypatch):
    fresh.edit({"engine": "spark"})
    monkeypatch.setattr("interference_pipeline.engines.choice.find_spec", lambda _: None)
    assert 'pip install ".[spark]"' in fresh.refuses("design")


@pytest.mark.slow
def test_missing_java_gets_its_cure(spark, fresh, monkeypatch):
    fresh.edit({"engine": "spark"})
    monkeypatch.setenv("JAVA_HOME", str(fresh.path))
    assert "needs Java 17" in fresh.refuses("design")


@pytest.mark.slow
def test_nothing_imports_pyspark_unless_it_is_chosen():
    code = "import sys, interference_pipeline.definitions; sys.exit('pyspark' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
