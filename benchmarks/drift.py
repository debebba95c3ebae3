"""Whether `plan` keeps its promise of 80% power when people move on from the graph.

Spillover follows whom each unit really interacts with in the experiment, unseen by the design.
"""

import datetime as dt

import numpy as np
import pandas as pd

from benchmarks.common import WithoutLaunchFit, dataset, draws_asked, print_table, stratified
from interference_pipeline.arrays import random_stream
from interference_pipeline.clustering.methods import find_clusters
from interference_pipeline.design.contrast import expected_contrast
from interference_pipeline.inference.analysis import analyze_metric
from interference_pipeline.inference.metric_values import MetricValues
from interference_pipeline.inference.outcomes import Outcomes
from interference_pipeline.inputs.days import WindowRequest
from interference_pipeline.inputs.interpret.edges import read_edges
from interference_pipeline.inputs.interpret.interactions import held_out
from interference_pipeline.inputs.reader import temporary_reader
from interference_pipeline.inputs.totals import local_totals
from interference_pipeline.networks.drift import HoldoutGraph
from interference_pipeline.simulation.planning import Planner
from interference_pipeline.spec import Analysis, Design, GraphSource

GRAPH_DAYS, DAYS, CLUSTERS = 90, 14, 48
ANALYSIS = Analysis(adjust="none", redraws=0)
TESTS = {"delta": "detectable", "combined": "detectable_combined"}
START = dt.date(2025, 6, 2)
SOURCE = GraphSource(
    path="log", source="sender", target="receiver", date="sent_at", days=GRAPH_DAYS, repeats="count"
)


def made_up_log(people, moving, seed=0, days=GRAPH_DAYS + DAYS, daily=0.15):
    """Each writes to four friends, mostly in a circle of 30. A `moving` share a day starts afresh,
    in a new circle, and half of those as a new person."""
    random, rows = random_stream(seed, "log"), []
    ids, places = np.arange(people), np.arange(people)

    def friends_of(circle):
        near = circle[:, None] * 30 + random.integers(30, size=(len(circle), 4))
        return np.where(
            random.random(near.shape) < 0.85, near, random.integers(people, size=near.shape)
        )

    friends = friends_of(places // 30)
    for day in range(-days, DAYS):
        moved = np.flatnonzero(random.random(people) < moving)
        friends[moved] = friends_of(random.integers(people // 30, size=len(moved)))
        ids[moved[::2]] = ids.max() + 1 + np.arange(len(moved[::2]))
        who = np.repeat(places, random.poisson(daily, people))
        whom = friends[who, random.integers(4, size=len(who))]
        seconds = pd.to_timedelta(random.integers(86_400, size=len(who)), "s")
        when = pd.Timestamp(START + dt.timedelta(day)) + seconds
        rows.append(pd.DataFrame({"sender": ids[who], "receiver": ids[whom], "sent_at": when}))
    return pd.concat(rows, ignore_index=True)


def mathoverflow():
    names = ["sender", "receiver", "sent_at"]
    log = pd.read_csv(dataset("logs/mathoverflow.txt.gz"), sep=" ", names=names)
    return log.assign(sent_at=pd.to_datetime(log["sent_at"], unit="s"))


class Study:
    """Outcomes are independent standard normals, plus the spillover."""

    def __init__(self, log, start):
        with temporary_reader() as reader:
            period = WindowRequest.before(start, None, GRAPH_DAYS)
            edges = read_edges(reader, SOURCE, local_totals, log, period, DAYS)
            earlier, later = held_out(edges, SOURCE, DAYS, local_totals)
            self.graph, *more = (
                found.build_network()[0].network for found in (edges, earlier, later.edges)
            )
        cluster = find_clusters(self.graph, CLUSTERS, Design(), 0)[0]
        self.share = _treated_share(log, start, edges.units.to_pylist())
        self.scheme = stratified(self.graph, cluster, [], Design(), 0)
        self.contrast = expected_contrast(self.graph, self.scheme.assign(0))
        self.plan, self.blind_plan = (
            Planner(self.graph, [], Design(), ANALYSIS, 0, tried).power(cluster)
            for tried in (HoldoutGraph(*more, later.totals, later.days), None)
        )

    def run(self, test, spillover, draws):
        """By draw: the test's estimate and its p-value."""
        rows = []
        for number in range(draws):
            drawn = self.scheme.assign(number)
            y = random_stream(number, "y").standard_normal(self.graph.units)
            y += spillover * self.share(drawn.variant)
            trial = WithoutLaunchFit(drawn, ANALYSIS, self.graph, self.contrast)
            found = getattr(analyze_metric(trial, Outcomes(MetricValues(y))), f"{test}_test")
            rows.append([found.spillover, found.p_value])
        return np.array(rows).T

    def power(self, test, plan, draws):
        return np.mean(self.run(test, getattr(plan, TESTS[test]), draws)[1] <= 0.05)

    def seen(self, test, draws):
        """The share of a small spillover that the test sees: as planned, and in truth."""
        planned = getattr(self.blind_plan, TESTS[test]) / getattr(self.plan, TESTS[test])
        return planned, np.mean(self.run(test, 0.1, draws)[0] - self.run(test, 0, draws)[0]) / 0.1

    def row(self, test, draws):
        powers = (f"{self.power(test, plan, draws):.0%}" for plan in (self.plan, self.blind_plan))
        return ["{:.2f}, {:.2f}".format(*self.seen(test, draws)), "{} ({})".format(*powers)]


def _treated_share(log, start, units):
    """Of each unit's interactions in the experiment. It averages 1 if everyone is treated."""
    days = (log["sent_at"] - pd.Timestamp(start)).dt.days
    rows = log[days.between(0, DAYS - 1)].query("sender != receiver")
    a, b = (pd.Index(units).get_indexer(rows[end].astype(str)) for end in ("sender", "receiver"))
    unit, other = np.r_[a, b], np.r_[b, a]
    unit, other = unit[unit >= 0], other[unit >= 0]
    total = np.bincount(unit, minlength=len(units))

    def share(variant):
        treated = np.bincount(unit, np.append(variant, 0)[other], len(units))
        return treated / np.maximum(1, total) / np.mean(total > 0)

    return share


if __name__ == "__main__":
    draws, real = draws_asked(__doc__, 400), mathoverflow()
    logs = {f"Made up, {m:.1%} a day move": (made_up_log(6000, m), START) for m in (0, 0.003, 0.02)}
    logs |= {f"mathoverflow, {y}": (real, dt.date(y, 6, 1)) for y in (2011, 2013, 2015)}
    studies = {name: Study(*log) for name, log in logs.items()}
    print_table(
        "The share of a spillover that is seen, planned and true; and the power (drift ignored)",
        ["Log", "Δ′ sees", "Its power", "The combined test sees", "Its power"],
        [[n, *s.row("delta", draws), *s.row("combined", draws)] for n, s in studies.items()],
    )
