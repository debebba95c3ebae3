"""A small home to test in, and the command run as a user would run it."""

import contextlib
import datetime as dt
import io
import json
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import yaml

from interference_pipeline.cli.main import main
from interference_pipeline.networks.graph import MemoryGraph
from interference_pipeline.simulation.graphs import social_edges
from interference_pipeline.warehouse.home import Home

ROOT = Path(__file__).parent.parent
CASES = Path(__file__).parent / "cases"
COMMAND = str(Path(sys.executable).with_name("interference"))
START, DAYS, UNITS = dt.date(2025, 3, 3), 7, 2400


@dataclass
class Outcome:
    code: int
    out: str
    err: str


def command(*arguments):
    """In this process, which spares each test the imports."""
    out, err, code = io.StringIO(), io.StringIO(), 0
    argv = mock.patch.object(sys, "argv", ["interference", *map(str, arguments)])
    with argv, contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        try:
            main()
        except SystemExit as exit:
            code = exit.code
    return Outcome(code, out.getvalue(), err.getvalue())


def succeeds(*arguments):
    outcome = command(*arguments, "--json")
    assert outcome.code == 0, outcome.err
    return json.loads(outcome.out)


def refused(*arguments):
    outcome = command(*arguments)
    assert (outcome.code, outcome.out) == (2, ""), outcome
    return outcome.err


def social_graph(units=UNITS, seed=0):
    return MemoryGraph.from_edges(units, *social_edges(units, 5 * units, seed, community_size=50).T)


def treated_share(edges, treated):
    """By id, the slow and obvious way."""
    pairs = edges.set_axis(["a", "b"], axis=1).query("a != b")
    both = pd.concat([pairs, pairs.rename(columns={"a": "b", "b": "a"})]).drop_duplicates()
    return (
        both["b"]
        .map(treated)
        .astype(float)
        .groupby(both["a"])
        .mean()
        .reindex(treated.index)
        .fillna(0)
    )


class World:
    """One experiment, `exp`, with two weeks of activity before its start."""

    def __init__(self, path, name="exp"):
        self.path, self.name, self.home = path, name, Home.at(path)
        self.store = self.home.store(name)
        self.graph, self.activity = path / "edges.csv", path / "activity.parquet"

    def create(self, edges=None):
        self.home.experiments.mkdir(parents=True)
        if edges is None:
            edges = "u" + pd.DataFrame(social_edges(UNITS, 5 * UNITS, 0, community_size=50)).astype(
                str
            )
        edges.set_axis(["source", "target"], axis=1).to_csv(self.graph, index=False)
        self.write_activity(days=0)
        settings = {
            "graph": {"path": "../edges.csv"},
            "activity": {"path": "../activity.parquet"},
            "metrics": {"sessions": {"column": "sessions"}},
            "start": START,
            "end": START + dt.timedelta(DAYS - 1),
            "seed": 1,
            "design": {"clusters": 48},
        }
        self.home.experiment_file("exp").write_text(yaml.safe_dump(settings, sort_keys=False))
        return self

    def edit(self, changes, name=None):
        """Keys are dotted paths."""
        settings = yaml.safe_load(self.home.experiment_file(self.name).read_text())
        for path, value in changes.items():
            *parents, key = path.split(".")
            place = settings
            for parent in parents:
                place = place.setdefault(parent, {})
            place[key] = value
        self.home.experiment_file(name or self.name).write_text(
            yaml.safe_dump(settings, sort_keys=False)
        )

    def write_activity(self, days=DAYS, direct=0.5, spillover=0.0):
        """A unit's mean over the whole experiment has noise of sd 1 around its level."""
        edges, random = pd.read_csv(self.graph, dtype=str), np.random.default_rng(0)
        ids = pd.Index(np.unique(edges.to_numpy(str)))
        level, effect = random.normal(10, 1, len(ids)), 0
        if days:
            treated = self.assignment().set_index("unit_id")["variant"].eq("treatment")[ids]
            effect = (direct * treated + spillover * treated_share(edges, treated)).to_numpy()
        rows = [
            pd.DataFrame(
                {
                    "unit_id": ids,
                    "date": START + dt.timedelta(day),
                    "sessions": level + effect * (day >= 0) + random.normal(0, DAYS**0.5, len(ids)),
                    "views": (views := random.poisson(5, len(ids))),
                    "clicks": random.binomial(views, 0.2),
                }
            )
            for day in range(-2 * DAYS, days)
        ]
        pd.concat(rows).to_parquet(self.activity, index=False)

    def read_activity(self):
        return pd.read_parquet(self.activity)

    def change_activity(self, change):
        change(self.read_activity()).to_parquet(self.activity, index=False)

    def assignment(self):
        return self.store.current("arm_assignments").read().to_pandas()

    def run(self, verb, *arguments):
        return succeeds(verb, self.name, *arguments, "--home", self.path)

    def refuses(self, verb, *arguments):
        return refused(verb, self.name, *arguments, "--home", self.path)

    def start(self, verb, name="exp", **options):
        """In a process of its own."""
        line = [COMMAND, verb, name, "--json", "--home", self.path]
        return subprocess.Popen(
            line, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, **options
        )
