"""Two-sided logs as users have them."""

import numpy as np
import pandas as pd
import pytest

import interference_pipeline as ip
from interference_pipeline.errors import InputError
from interference_pipeline_tests.markets.shop import COLUMNS, demand_kept, folded_by_pandas, views
from interference_pipeline_tests.world import command, succeeds


def clustered(log, **settings):
    found = ip.cluster({"path": log} | COLUMNS | settings, 12, effort="low")
    return found, found.table.set_index("unit_id")["cluster_id"]


def test_ids_that_coincide_mean_nothing_and_the_order_of_rows_neither():
    log = views().assign(price=np.random.default_rng(0).random(8000))
    assert (log["listing"] == log["buyer"]).any()
    found, cluster = clustered(log, weight="price")
    assert found.rho_c == pytest.approx(demand_kept(folded_by_pandas(log, "price"), cluster))
    renamed = log.assign(buyer="b" + log["buyer"].astype(str)).sample(frac=1, random_state=0)
    again = clustered(renamed, weight="price")[0]
    assert again.rho_c == found.rho_c and again.table.equals(found.table)


@pytest.mark.parametrize("repeats", ["count", "drop"])
def test_repeats_count_or_not(repeats):
    log = views()
    found, cluster = clustered(log, repeats=repeats)
    ties = folded_by_pandas(log if repeats == "count" else log.drop_duplicates())
    assert found.rho_c == pytest.approx(demand_kept(ties, cluster))
    assert ("set `repeats: count`" in found.notes[0]) == (repeats == "drop")


def test_returns_and_unknown_buyers_are_accounted_for():
    log = views().assign(quantity=np.where(np.arange(8000) % 20, 2, -3))
    log["buyer"] = log["buyer"].where(log.index % 7 > 0)
    found, cluster = clustered(log, weight="quantity")
    assert found.rho_c == pytest.approx(demand_kept(folded_by_pandas(log, "quantity"), cluster))
    assert "empty ids 1,143" in found.notes[0] and "342 rows with a negative" in found.notes[0]
    assert not found.warnings
    ratings = log.assign(quantity=np.where(log.index % 2, 1, -1))
    assert "read as returns" in clustered(ratings, weight="quantity")[0].warnings[0]


def test_what_is_not_eligible_still_takes_its_part_of_the_demand(tmp_path):
    log = views()
    pd.DataFrame({"unit_id": range(300)}).to_csv(tmp_path / "some.csv", index=False)
    found, cluster = clustered(log, repeats="count", eligible=str(tmp_path / "some.csv"))
    assert found.units == 300
    assert found.rho_c == pytest.approx(demand_kept(folded_by_pandas(log), cluster))


@pytest.mark.parametrize(
    ("change", "settings", "message"),
    [
        ({}, {"target": "buyer"}, "`via` takes the place of `target`"),
        ({}, {"via": "listing"}, "two different columns"),
        ({}, {"via": "buyers"}, "'buyer'"),
        ({"buyer": range(8000)}, {}, "nothing joins them"),
        ({"buyer": ["unknown", "unknown", "a", "b", "c"] * 1600}, {}, "'unknown' was read as one"),
    ],
)
def test_what_is_refused(change, settings, message):
    with pytest.raises(InputError, match=message):
        clustered(views().assign(**change), **settings)


def test_one_id_for_all_guests_is_warned_of():
    log = views()
    log.loc[:2999, "buyer"] = 0
    assert "'0' is on 38% of the rows in column 'buyer'" in clustered(log)[0].warnings[0]


def test_the_command_clusters_a_log(tmp_path):
    views().to_csv(log := tmp_path / "views.csv", index=False)
    line = ["cluster", log, "--clusters", 12, "--out", tmp_path / "clusters.csv"]
    line += ["--read", "source=buyer", "--read", "via=listing"]
    assert succeeds(*line)["units"] == views()["buyer"].nunique()
    assert "of the demand" in command(*line).out
    assert "balances counts alone" in command(*line, "--method", "reldg").err


def test_a_real_shops_log_is_read_as_it_is(datasets):
    log = {"path": datasets / "logs/online_retail.parquet", "weight": "Quantity"}
    found = ip.cluster(log | {"source": "StockCode", "via": "CustomerID"}, 24, effort="low")
    assert found.units == 4070 and "empty ids 135,080" in found.notes[0]
    assert found.volume_range == pytest.approx((1, 1), abs=0.02)
