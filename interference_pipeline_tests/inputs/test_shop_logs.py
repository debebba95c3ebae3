"""`init` on a shop's log, and on a log that counts seconds from its own start."""

import datetime as dt
import re
import shlex

import numpy as np
import pandas as pd
import pytest
import yaml

from interference_pipeline.lifecycle.run import RunContext
from interference_pipeline_tests.world import World


def follow_the_cure(world, file):
    """The experiment that `init` writes, given the last two flags that its refusal suggests."""
    flags = re.findall(r"--read ('[^']*'|\S*[^\s.,])", world.refuses("init", "--activity", file))
    flags = [flag for flag in flags if not flag.endswith("COLUMN")][-2:]
    world.run("init", "--activity", file, *shlex.split("".join(f" --read {f}" for f in flags)))
    return yaml.safe_load(world.home.experiment_file("exp").read_text())


@pytest.mark.parametrize("money", ["SALES_VALUE", "Line Total"])
def test_a_shops_refusal_leads_to_a_market_that_decides_on_sales(tmp_path, money):
    random = np.random.default_rng(0)
    columns = {
        "household_key": random.integers(1000, 1050, 400),
        "Product ID": random.integers(100, size=400),
        "date": np.datetime64("2025-01-01") + random.integers(20, size=400),
        "quantity": random.integers(1, 4, 400),
        **{name: random.random(400).round(2) for name in ("UnitPrice", "discount_amount", money)},
    }
    pd.DataFrame(columns).to_csv(tmp_path / "sales.csv", index=False)
    settings = follow_the_cure(World(tmp_path / "home"), tmp_path / "sales.csv")
    assert (settings["graph"]["source"], settings["graph"]["via"]) == (
        "Product ID",
        "household_key",
    )
    assert list(settings["metrics"]) == [money, "quantity", "rows", "households", "discount_amount"]


def test_seconds_from_a_logs_start_get_a_cure_that_works(tmp_path):
    random, world = np.random.default_rng(0), World(tmp_path / "home")
    # Counts from 19,000,101 on could also be read as dates such as 1900-01-01.
    seconds = np.sort(random.integers(215 * 86400, 230 * 86400, 2000))
    np.savetxt(tmp_path / "log.txt", np.c_[random.integers(60, size=(2000, 2)), seconds], "%d")
    settings = follow_the_cure(world, tmp_path / "log.txt")
    origin = dt.date.fromisoformat(str(settings["activity"]["seconds_since"]))
    spec = RunContext.of(world.home, "exp").spec
    assert spec.start == origin + dt.timedelta(230)
    assert spec.with_date_settings(spec.graph).seconds_since == origin
    other = spec.graph.model_copy(update={"path": "friends.csv"})
    assert spec.with_date_settings(other).seconds_since is None
    named = World(tmp_path / "other").refuses(
        "init", "--activity", tmp_path / "log.txt", "--read", "date=3"
    )
    assert "seconds_since" in named
