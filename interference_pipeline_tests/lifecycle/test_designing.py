import numpy as np
import pandas as pd
import pytest

from interference_pipeline_tests.world import command


@pytest.mark.slow
def test_auto_takes_the_plans_recommendation(fresh):
    fresh.edit({"design": {}})
    plan = fresh.run("plan")
    chosen = next(row for row in plan["candidates"] if row["clusters"] == plan["recommended"])
    assert len(plan["candidates"]) > 2 and plan["assumptions"] == []
    finer = [row for row in plan["candidates"] if row["clusters"] > chosen["clusters"]]
    assert all(chosen["detectable"] < row["detectable"] for row in finer)
    assert chosen["relative"] == pytest.approx(chosen["detectable"] / 10, rel=0.02)
    assert fresh.run("design")["clusters"]["clusters"] == plan["recommended"]
    assert fresh.run("launch")["version"] and fresh.run("verify")["ok"]


@pytest.mark.slow
def test_without_activity_the_plan_states_what_it_assumes(fresh):
    fresh.edit({"activity": None, "metrics": None})
    plan = fresh.run("plan")
    assert "standard deviation of 1" in plan["assumptions"][0]
    # Four equal cells of independent outcomes give Δ′ the variance 16/N, at any number of clusters.
    expected = 4 / fresh.store.current("graph_snapshot").facts["units"] ** 0.5
    assert all(row["std_error"] == pytest.approx(expected, rel=0.05) for row in plan["candidates"])
    assert "graph alone" in fresh.run("design")["warnings"][0]


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        ({"design.clusters": 9000}, "Ask for 1 to 2,3"),
        ({"design.strata": 7}, "at least 56 clusters, or at most 6 strata"),
        ({"design.clusters": 5}, "at least 8 clusters"),
        ({"engine": "spark", "design.method": "best"}, "Use `method: reldg`"),
        ({"metrics.sessions.column": "sesions"}, "Did you mean 'sessions'"),
        ({"graph.path": "../nowhere.csv"}, "no such file"),
    ],
)
def test_an_impossible_design_is_refused_with_the_way_on(fresh, edit, message):
    fresh.edit(edit)
    assert message in fresh.refuses("design")


def test_a_run_that_fails_has_still_said_how_it_read_its_files(fresh):
    fresh.edit({"design.clusters": 9000})
    said = fresh.refuses("design")
    assert said.index("edges.csv: 12,000 rows") < said.index("Error: ")


def test_own_clusters_are_kept_and_unequal_sizes_explained(fresh):
    ids = np.unique(pd.read_csv(fresh.graph).to_numpy(str))
    own = pd.DataFrame({"member": ids, "city": np.arange(len(ids)) ** 2 * 30 // len(ids) ** 2})
    own.assign(city=1000 + own["city"]).to_csv(fresh.path / "own.csv", index=False)
    fresh.edit({"design": {"clusters_file": "../own.csv"}})
    assert "count as about" in command("design", "exp", "--home", fresh.path).err
    assert fresh.assignment()["cluster_id"].tolist() == own["city"].tolist()
    labels = fresh.store.current("balanced_clusters").read("clusters")["label"].to_pylist()
    assert labels == [str(1000 + city) for city in range(30)]
    own.iloc[1:].to_csv(fresh.path / "own.csv", index=False)
    assert f"no cluster to 1 unit of the graph ('{ids[0]}')" in fresh.refuses("design")


@pytest.mark.slow
def test_a_sampled_and_thinned_design_goes_to_a_verdict(fresh):
    fresh.edit(
        {
            "design": {
                "clusters": 60,
                "sample": 0.8,
                "unit_sample": 0.5,
                "randomization": "bernoulli",
            }
        }
    )
    outside = fresh.run("design")["cells"]["outside"]
    fresh.run("launch")
    rows = fresh.assignment()
    assert (rows["arm"] == "outside").equals(rows["variant"].isna()) and outside == pytest.approx(
        0.4 * len(rows), abs=20
    )
    fresh.write_activity(spillover=3)
    result = fresh.run("analyze")["metrics"]["sessions"]
    assert (result["units"], result["clusters"], result["verdict"]) == (
        len(rows) - outside,
        48,
        "detected",
    )
