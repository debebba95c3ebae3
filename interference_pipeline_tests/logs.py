"""A home whose one source is a log of messages, and what pandas makes of such a log."""

import datetime as dt
import json

import duckdb
import numpy as np
import pandas as pd

from benchmarks.drift import START, made_up_log
from interference_pipeline_tests.world import World

GRAPH_DAYS, DAYS = 20, 7
METRICS = {
    "sent": {"column": "receiver", "aggregate": "count"},
    "received": {"column": "sender", "unit": "receiver", "aggregate": "count"},
    "contacts": {"column": "receiver", "aggregate": "distinct"},
    "days_active": {"column": "receiver", "aggregate": "active_days"},
    "text_length": {"column": "length", "where": {"kind": "text"}},
}


def messages(people=600, moving=0.002):
    """Two months of them before `START`, and two weeks from it."""
    log, random = made_up_log(people, moving, days=60, daily=0.4), np.random.default_rng(0)
    return log.assign(
        kind=random.choice(["text", "photo", "it's"], len(log)),
        length=random.integers(1, 400, len(log)) / 4,
    )


class LogWorld(World):
    def create(self, place, **changes):
        """`place` has the keys that say where the log is."""
        self.home.experiments.mkdir(parents=True)
        dated = place | {"date": "sent_at"}
        ends = {"source": "sender", "target": "receiver", "days": GRAPH_DAYS, "repeats": "count"}
        settings = {
            "graph": dated | ends,
            "activity": dated | {"unit": "sender"},
            "metrics": METRICS,
            "start": START,
            "end": START + dt.timedelta(DAYS - 1),
            "seed": 1,
            "design": {"clusters": 16, "method": "reldg"},
            "analysis": {"redraws": 0},
        }
        self.home.experiment_file("exp").write_text(json.dumps(settings, default=str))
        self.edit(changes)
        return self

    def run_through(self):
        """Every version but the report's, which says where the sources are."""
        self.run("design")
        self.run("launch", "--force")
        self.run("analyze")
        assets = [row["asset"] for row in self.run("history")["versions"]]
        return {asset: self.store.current_id(asset) for asset in assets if asset != "report"}

    def edges(self):
        """Weights by the pair of ids, the lesser first."""
        query = (
            "select a.unit_id, b.unit_id, weight from graph_neighbours n join graph_snapshot a "
            "using (unit) join graph_snapshot b on b.unit = neighbour where a.unit_id < b.unit_id"
        )
        with duckdb.connect(self.home.warehouse / "warehouse.duckdb", read_only=True) as warehouse:
            return {(a, b): weight for a, b, weight in warehouse.execute(query).fetchall()}

    def outcomes(self, column="value"):
        rows = self.store.current("outcomes").read().to_pandas()
        return rows.astype({"metric": str}).pivot(index="unit_id", columns="metric", values=column)


def on_days(log, first, days):
    day = (log["sent_at"] - pd.Timestamp(first)).dt.days
    return log[day.between(0, days - 1)].astype({"sender": str, "receiver": str})


def edges_by_pandas(log, start=START, days=GRAPH_DAYS):
    rows = on_days(log, start - dt.timedelta(days), days).query("sender != receiver")
    pairs = pd.Series(map(tuple, map(sorted, rows[["sender", "receiver"]].to_numpy())))
    return pairs.value_counts().to_dict()


def metrics_by_pandas(log, like, first=START, days=DAYS):
    """In the rows and columns of the table that it is to be `like`."""
    rows = on_days(log, first, days)
    senders = rows.assign(day=rows["sent_at"].dt.date).groupby("sender")
    found = {
        "sent": senders.size() / days,
        "received": rows.groupby("receiver").size() / days,
        "contacts": senders["receiver"].nunique(),
        "days_active": senders["day"].nunique(),
    }
    if "length" in rows:
        found["text_length"] = rows.query("kind == 'text'").groupby("sender")["length"].sum() / days
    return pd.DataFrame(found).reindex_like(like).fillna(0).astype(float)
