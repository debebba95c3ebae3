import datetime as dt

import numpy as np
import pandas as pd
import pytest

import interference_pipeline as ip
from benchmarks.drift import START
from interference_pipeline_tests.directed.follows import BACKWARD, FORWARD, felt, follows
from interference_pipeline_tests.logs import DAYS, GRAPH_DAYS, on_days
from interference_pipeline_tests.world import World, command

pytestmark = pytest.mark.slow


def test_the_direction_can_be_mended_after_launch_and_the_assignment_stays(tmp_path):
    edges = "u" + follows().astype(str)
    world = World(tmp_path).create(edges)
    edges.to_csv(world.graph, index=False)
    assert "seem to have a direction" in command("design", "exp", "--home", tmp_path).err
    world.edit({"graph.direction": FORWARD})
    assert "seem to have" not in command("design", "exp", "--home", tmp_path).err
    world.run("launch", "--force")
    assignment = world.assignment()
    treated = assignment.set_index("unit_id")["variant"].eq("treatment")
    world.write_activity(direct=1.5)
    harm = 2.5 * felt(edges, treated)
    world.change_activity(
        lambda rows: rows.assign(
            sessions=rows["sessions"]
            - rows["unit_id"].map(harm) * (rows["date"] >= rows["date"].max() - dt.timedelta(6))
        )
    )
    wrong = world.run("analyze")["metrics"]["sessions"]
    assert "wrong_direction" in wrong["shape"]["doubts"] and wrong["decision"] != "ship"

    world.edit({"graph.direction": BACKWARD})
    look = world.run("analyze")
    result, truth = look["metrics"]["sessions"], 1.5 - 2.5 * felt(edges, treated | True).mean()
    assert look["changes"] == [f"`graph.direction` was {FORWARD} and is now {BACKWARD}"]
    assert result["effects"]["launch"]["low"] < truth < result["effects"]["launch"]["high"]
    assert result["delta_test"]["low"] < -2.5 < result["delta_test"]["high"]
    assert look["decision"] == "do_not_ship" and world.assignment().equals(assignment)
    page = world.home.report("exp").read_text()
    assert "from followees to followers" in page and "Reciprocity" in page
    assert world.run("verify")["ok"]

    world.edit({"graph.direction": "undirected"})
    assert "its design is frozen" in world.refuses("analyze")


@pytest.mark.parametrize("eligible", [False, True])
def test_a_logs_degrees_cohesion_and_drift_equal_those_of_pandas(logged, log, eligible):
    logged.edit({"graph.direction": FORWARD, "metrics": {"n": {"column": "length"}}})
    if eligible:
        listed = pd.Series(np.unique(log["sender"]), name="unit_id")[::2]
        listed.to_csv(logged.path / "eligible.csv", index=False)
        logged.edit({"graph.eligible": "../eligible.csv"})
        log = log[log["sender"].isin(listed) & log["receiver"].isin(listed)]
    logged.run_through()
    cluster = logged.assignment().set_index("unit_id")["cluster_id"]

    def share_inside(rows):
        """By receiver."""
        kept = rows["sender"].map(cluster) == rows["receiver"].map(cluster)
        return kept.groupby(rows["receiver"]).mean().reindex(cluster.index)

    log = log.query("sender != receiver")
    before = on_days(log, START - dt.timedelta(GRAPH_DAYS), GRAPH_DAYS)
    snapshot = ip.read_asset("exp", "graph_snapshot", home=logged.path).set_index("unit_id")
    senders = before.groupby("receiver")["sender"].nunique()
    assert snapshot["in_degree"].equals(senders.reindex(snapshot.index, fill_value=0))
    rho_c = logged.store.current("balanced_clusters").facts["rho_c"]
    assert rho_c == pytest.approx(share_inside(before).fillna(0).mean())

    during, drift = on_days(log, START, DAYS), logged.store.current("graph_drift").facts["drift"]
    kept = during["sender"].map(cluster) == during["receiver"].map(cluster)
    expected = kept.mean(), share_inside(during).mean(), share_inside(before).mean()
    assert (drift["kept"], drift["rho_c"], drift["rho_c_before"]) == pytest.approx(expected)
