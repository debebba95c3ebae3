import subprocess
import sys
from importlib.metadata import version

import pandas as pd
import pytest

from interference_pipeline.lifecycle.operations.warm_up import start_warm_up
from interference_pipeline_tests.compatibility.test_released import (
    WORDING,
    as_released,
    broken_promises,
    unpacked,
)
from interference_pipeline_tests.world import CASES, START, command, refused, succeeds


@pytest.mark.dagster_on_disk
@pytest.mark.slow
def test_the_demo_finds_its_truth_and_can_be_run_again(tmp_path):
    first = succeeds("demo", "--home", tmp_path)
    result = first["metrics"]["sessions"]
    assert (first["status"], result["verdict"]) == ("final", "detected")
    for name in ("spillover", "launch"):
        assert (
            abs(result["effects"][name]["estimate"] - first["truth"][name])
            < 3 * result["effects"][name]["std_error"]
        )
    assert succeeds("demo", "--home", tmp_path) == first
    released = unpacked("format-1", tmp_path / "released")[1]["demo"]
    assert list(broken_promises(released, as_released(first), rf"{WORDING}|\.report$")) == []


@pytest.mark.slow
def test_the_demos_warm_up_runs():
    with start_warm_up() as process:
        assert process.wait() == 0


def test_the_demo_spares_an_experiment_of_the_same_name(fresh):
    fresh.edit({}, name="demo")
    assert "not the demo's" in refused("demo", "--home", fresh.path)


@pytest.mark.slow
def test_init_writes_a_file_that_designs_as_it_is(fresh):
    rows = pd.read_parquet(fresh.activity).rename(
        columns={"unit_id": "Member", "date": "when", "views": 'a"; #: é'}
    )
    rows.assign(country="HU").iloc[:, [1, 0, 2, 3, 5]].to_csv(
        fresh.path / "it's.csv", sep=";", decimal=","
    )
    line = [
        "init",
        "new",
        "--graph",
        fresh.graph,
        "--activity",
        fresh.path / "it's.csv",
        "--home",
        fresh.path,
    ]
    succeeds(*line)
    text = fresh.home.experiment_file("new").read_text()
    assert "unit: Member" in text and f"start: {START}" in text and "country" not in text
    assert succeeds("design", "new", "--home", fresh.path)["metric"] == "sessions"
    assert "exists already" in refused(*line)


@pytest.mark.slow
def test_init_counts_the_rows_of_a_log_with_no_numbers(fresh):
    fresh.change_activity(lambda rows: rows.query("clicks > 0")[["unit_id", "date"]])
    succeeds(
        "init", "log", "--graph", fresh.graph, "--activity", fresh.activity, "--home", fresh.path
    )
    assert succeeds("design", "log", "--home", fresh.path)["metric"] == "events"


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_cluster_writes_ids_as_typed(tmp_path, suffix):
    (tmp_path / "g.csv").write_text("ann,bo\n007,7\n")
    out = tmp_path / f"out.{suffix}"
    found = succeeds(
        "cluster", tmp_path / "g.csv", "--clusters", 2, "--out", out, "--read", "header=false"
    )
    assert found == {
        "units": 4,
        "edges": 2,
        "clusters": 2,
        "rho_c": 1,
        "edges_within": 1,
        "modularity": 0.5,
        "min_size": 2,
        "max_size": 2,
    }
    rows = pd.read_csv(out, dtype=str) if suffix == "csv" else pd.read_parquet(out)
    assert list(rows) == ["unit_id", "cluster_id"] and rows["unit_id"].tolist() == [
        "007",
        "7",
        "ann",
        "bo",
    ]


def test_analyze_table_says_how_it_read_on_standard_error():
    outcome = command("analyze-table", CASES / "balanced.csv")
    assert (
        "Interference detected" in outcome.out
        and "Read " in outcome.err
        and "Read " not in outcome.out
    )


def test_names_stay_inside_the_home(fresh):
    assert "cannot name an experiment" in refused("design", "../exp", "--home", fresh.path)
    assert "Did you mean 'exp'" in refused("design", "expp", "--home", fresh.path)


def test_the_home_can_come_from_the_environment(fresh, monkeypatch):
    monkeypatch.setenv("INTERFERENCE_HOME", str(fresh.path))
    assert succeeds("status")["experiments"][0]["stage"] == "new"


def test_asking_for_a_backtest_by_that_name_points_to_its_command():
    asked = command("backtest", "exp", "--draws", 20)
    assert asked.code == 2 and "simulate NAME --on-history" in " ".join(asked.err.split())


def test_the_version_is_the_installed_one_and_loads_nothing_heavy():
    code = (
        "import sys; from interference_pipeline.cli.main import app; "
        "app(['--version'], standalone_mode=False); "
        "print(*{'dagster', 'numba', 'numpy', 'interference_pipeline.spec'} & set(sys.modules))"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert done.stdout == f"interference {version('interference-pipeline')}\n\n"
    assert command("--version").code == 0


def test_the_package_and_its_help_load_nothing_heavy():
    code = (
        "import sys, interference_pipeline.cli.main; print(*{'dagster', 'numba', 'numpy', "
        "'pydantic'} & set(sys.modules))"
    )
    assert (
        subprocess.run(
            [sys.executable, "-c", code], capture_output=True, text=True, check=True
        ).stdout
        == "\n"
    )
