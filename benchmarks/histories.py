"""The experiments on which the planner is tried: three public logs, and a made-up grocer."""

import datetime as dt
from pathlib import Path

import numpy as np
import pandas as pd
import yaml

from benchmarks.common import dataset
from interference_pipeline.lifecycle.operations.create import create_experiment
from interference_pipeline.warehouse.home import Home

GROCER_START = dt.date(2025, 6, 2)


def write_grocer(folder, sizes, days=154, rows_per_item_and_day=0.6, seed=0):
    """Sales of items in categories of these sizes, each buyer keeping to one category.

    Categories differ in price, and both they and their items have good and bad weeks.
    """
    random, category = np.random.default_rng(seed), np.repeat(np.arange(len(sizes)), sizes)
    items, weeks = len(category), days // 7
    appeal = random.lognormal(0, 1, items)
    price = random.lognormal(1, 0.5, len(sizes))[category] * random.lognormal(0, 0.3, items)
    rate = rows_per_item_and_day * 7 * appeal / appeal.mean()
    rate = rate * random.lognormal(0, 0.2, (weeks, items))
    rate *= random.lognormal(0, 0.05, (weeks, len(sizes)))[:, category]
    week, item = np.divmod(np.repeat(np.arange(weeks * items), random.poisson(rate).ravel()), items)
    day = np.datetime64(GROCER_START) + 28 - days + 7 * week + random.integers(7, size=len(week))
    buyer = 10_000 * category[item] + random.integers(3 * np.asarray(sizes)[category[item]])
    names = np.char.add("item", random.permutation(items).astype(str))
    sales = {"item_id": names[item], "buyer_id": buyer, "date": day, "sales": price[item].round(2)}
    pd.DataFrame(sales).to_parquet(Path(folder, "sales.parquet"))
    attributes = {"item_id": names, "category": np.char.add("c", category.astype(str))}
    pd.DataFrame(attributes).to_csv(Path(folder, "items.csv"), index=False)
    return Path(folder, "sales.parquet")


def settings_of(name, folder):
    """What a user would give to `init`."""
    if name.startswith("grocer"):
        sizes = np.full(43, 140)
        if name == "grocer_unequal":
            sizes = np.random.default_rng(0).lognormal(4.7, 0.7, 43).astype(int)
        activity = {"path": str(write_grocer(folder, sizes))}
        return {
            "activity": activity,
            "graph": {"source": "item_id", "via": "buyer_id"},
            "start": GROCER_START,
        }
    if name == "online_retail":
        activity = {
            "path": str(dataset("logs/online_retail.parquet")),
            "where": {"Quantity": {"min": 1}},
        }
        return {
            "activity": activity,
            "graph": {"source": "StockCode", "via": "CustomerID"},
            "start": dt.date(2011, 10, 3),
        }
    activity = {"path": str(dataset(f"logs/{name}.txt.gz"))}
    if name == "email_eu":
        activity |= {"date": "3", "seconds_since": "2020-01-06"}
        return {"activity": activity, "start": dt.date(2021, 5, 10)}
    return {"activity": activity, "start": dt.date(2015, 10, 5)}


def new_experiment(name, folder):
    """A home with the experiment that `init` writes."""
    home = Home.at(folder)
    home.path.mkdir(parents=True, exist_ok=True)
    create_experiment(home, name, settings_of(name, home.path), home.path)
    return home


def edit(home, name, **settings):
    file = home.experiment_file(name)
    file.write_text(yaml.safe_dump(yaml.safe_load(file.read_text()) | settings, sort_keys=False))
