"""A market's experiment, from its file to its report."""

import datetime as dt
import re

import duckdb
import numpy as np
import pytest

from interference_pipeline_tests.markets.shop import demand_kept, folded_by_pandas, views
from interference_pipeline_tests.world import START, World, command, succeeds

SOCIAL = re.compile(r"(?i)friend|neighbour|people")


def visible(page):
    return re.sub(r"(?s)<style>.*</style>|data:image[^\"]*", "", page.read_text())


@pytest.fixture
def shop(tmp_path):
    """Four weeks of views before the start, and two after it."""
    world, log = World(tmp_path / "home"), views(rows=30_000)
    world.log = log.assign(day=[START + dt.timedelta(day % 42 - 28) for day in range(len(log))])
    world.log.to_parquet(file := tmp_path / "views.parquet")
    sides = ["--read", "graph.source=listing", "--read", "graph.via=buyer"]
    world.run("init", "--activity", file, "--start", START, *sides)
    world.edit({"design.clusters": 12, "design.effort": "low", "graph.days": 5})
    return world


@pytest.mark.slow
def test_one_log_gives_the_market_its_metrics_and_its_drift(shop):
    plan = command("plan", "exp", "--home", shop.path)
    page = visible(shop.home.plan_page("exp"))
    assert "Demand kept" in page and not SOCIAL.findall(page + plan.out + plan.err)
    design = shop.run("design")
    assert not SOCIAL.findall(visible(shop.home.report("exp")))
    cluster, log = shop.assignment().set_index("unit_id")["cluster_id"], shop.log
    before = log[log["day"].between(START - dt.timedelta(5), START - dt.timedelta(1))]
    assert design["clusters"]["rho_c"] == pytest.approx(
        demand_kept(folded_by_pandas(before), cluster)
    )
    assert design["power"]["drift"]["rho_c"] < design["power"]["drift"]["rho_c_before"]
    shop.run("launch", "--force")
    look = shop.run("analyze")
    ties = [folded_by_pandas(rows) for rows in (before, log[log["day"] >= START])]
    assert look["drift"]["rho_c"] == pytest.approx(demand_kept(ties[1], cluster))
    earlier, later = (
        t.reindex(index=cluster.index, columns=cluster.index, fill_value=0).to_numpy()
        * (1 - np.eye(len(cluster)))
        for t in ties
    )
    shares = earlier / np.maximum(1e-12, earlier.sum(axis=1, keepdims=True))
    slope = (shares * later).sum() / later.sum() / ((shares * earlier).sum() / earlier.sum())
    assert look["drift"]["foreseen"] == pytest.approx(slope, abs=0.03) and slope < 0.8
    assert "graph_drifted" in look["metrics"]["rows"]["shape"]["doubts"]
    assert not SOCIAL.findall(visible(shop.home.report("exp")))
    assert command("verify", "exp", "--home", shop.path).code == 0
    with duckdb.connect(shop.path / "warehouse/warehouse.duckdb", read_only=True) as warehouse:
        kept = "sum(demand_inside) / sum(demand_inside + demand_leaving)"
        (sums,) = warehouse.sql(f"select sum(volume), {kept} from clusters").fetchall()
    assert sums == pytest.approx((len(before), design["clusters"]["rho_c"]))
    rehearsed = shop.run("simulate", "--direct", 1, "--spillover", -0.5, "--noise", 0.01)
    launch = rehearsed["metrics"]["rows"]["effects"]["launch"]
    assert launch["estimate"] == pytest.approx(0.5, abs=0.05) and launch["relative"] is None


@pytest.mark.parametrize(
    ("change", "reason"),
    [({"engine": "spark"}, "cannot run on Spark"), ({"design.method": "reldg"}, "counts alone")],
)
def test_what_cannot_balance_volume_is_refused(shop, change, reason):
    shop.edit(change)
    assert reason in shop.refuses("design")


@pytest.mark.slow
def test_the_demo_shows_a_lift_that_is_mostly_taken_from_rivals(tmp_path):
    found = succeeds("demo", "--market", "--home", tmp_path)
    result, truth = found["metrics"]["sales"], found["truth"]
    assert (result["test"], result["verdict"]) == ("delta", "detected")
    assert truth["launch"] < truth["direct"] / 2
    for effect, true in (("launch", "launch"), ("unit", "direct"), ("delta", "delta")):
        interval = result["effects"][effect]
        assert interval["estimate"] == pytest.approx(truth[true], abs=3 * interval["std_error"])
    page = visible(tmp_path / "reports/demo_market.html")
    assert "Cannibalization" in page and "buyer_id" in page and not SOCIAL.findall(page)
