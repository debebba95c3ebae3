"""Variants, segments, weeks and newcomers: false findings by family, and each row's coverage."""

import datetime as dt
from collections import defaultdict
from dataclasses import replace
from functools import cache
from itertools import repeat

import numpy as np
import pandas as pd

from benchmarks import market
from benchmarks.common import (
    GRAPHS,
    dataset,
    draws_asked,
    in_processes,
    percent,
    print_table,
    public_graph,
    stratified,
)
from interference_pipeline.arrays import random_stream
from interference_pipeline.clustering.methods import find_clusters
from interference_pipeline.inference.analysis import analyze_metric
from interference_pipeline.inference.decision import with_decision
from interference_pipeline.inference.experiment import ExperimentData
from interference_pipeline.inference.metric_values import MetricValues
from interference_pipeline.inference.newcomers import newcomers_pair
from interference_pipeline.inference.outcomes import Outcomes, Period
from interference_pipeline.inference.segmentation import Attribute, segments_of
from interference_pipeline.inference.variants import with_all_variants
from interference_pipeline.networks.graph import MemoryGraph
from interference_pipeline.simulation.outcomes import correlated_noise
from interference_pipeline.spec import OWN_SEGMENTS, Analysis, Design

MEAN, DIRECT, SPILLOVER, WEEKS = 10, 0.25, 0.25, 4
FOR_COVERAGE = 200
"""So many draws try every case, on two graphs. The rest try false findings on twitch_en."""
MONDAY = dt.date(2026, 1, 5)


class Draw:
    """One population and one draw of a design on it.

    A lasting level (sd 1, half shared along edges) and each period's noise (sd 0.3, a fifth shared)
    lie around MEAN.
    """

    def __init__(self, graph, cluster, number, **design):
        self.graph, self.number, self.random = graph, number, random_stream(number, "population")
        self.level = MEAN + correlated_noise(graph, self.random, 0.5)
        self.before, self.untreated = self.level + self.noise(), self.level + self.noise()
        scheme = stratified(graph, cluster, [self.before], Design(**design), number)
        self.assignment = scheme.assign(number)
        self.z = [1.0 * (self.assignment.variant == v) for v in range(len(scheme.variants))]

    def noise(self):
        return 0.3 * correlated_noise(self.graph, self.random, 0.2)

    def experiment(self, code=1, segments=(), **more):
        analysis = Analysis(redraws=0, segments=list(segments))
        return ExperimentData.of_variant(
            self.assignment, code, analysis, self.graph, seed=self.number, **more
        )

    def outcomes(self, y, **more):
        return Outcomes(MetricValues(y), MetricValues(self.before), **more)


def covers(row, truth):
    return row.low <= truth <= row.high


# A response gives each unit's effect from the graph and each variant's indicator but the control's.
def _linear(graph, z):
    return DIRECT * z + SPILLOVER * graph.neighbour_mean(z)


def _shared(shape):
    return lambda g, zs: (
        DIRECT * sum(zs) + 2 * SPILLOVER * shape(sum(zs), g.neighbour_mean(sum(zs)))
    )


RESPONSES = {
    "No effect": lambda g, zs: 0 * zs[0],
    "Equal direct effects": lambda g, zs: DIRECT * sum(zs),
    "Only one spills over": lambda g, zs: DIRECT * sum(zs) + 2 * g.neighbour_mean(zs[-1]),
    "Only one, from any friend": lambda g, zs: DIRECT * sum(zs) + (g.neighbour_mean(zs[-1]) > 0),
    "A friend with any variant is enough": _shared(lambda z, s: s > 0),
    "Pairs of any variants": _shared(lambda z, s: z * s),
    "A shared tipping point": _shared(lambda z, s: 1 / (1 + np.exp(-10 * (s - 0.7)))),
}


NULLS = "No effect", "Only one spills over"


def variants(graph, cluster, number, count=3, names=tuple(RESPONSES)):
    draw = Draw(
        graph, cluster, number, variants=dict.fromkeys(["control", *"abcde"[: count - 1]], 1)
    )
    experiments = [draw.experiment(code) for code in range(1, count)]
    nobody, launches = np.zeros((count - 1, graph.units)), np.eye(count - 1)[..., None]
    for name in names if number < FOR_COVERAGE else NULLS[: 2 if count == 3 else 1]:
        response = RESPONSES[name]
        untreated = response(graph, nobody)
        truths = [np.mean(response(graph, nobody + z) - untreated) for z in launches]
        outcomes = draw.outcomes(draw.untreated + response(graph, draw.z[1:]) - untreated)
        results = [with_decision({"m": analyze_metric(e, outcomes)}, []) for e in experiments]
        best = with_all_variants({result.variant: {"m": result} for result in results})["m"]
        events = defaultdict(list)
        for result, truth in zip(results, truths, strict=True):
            launch, share = result.effects.launch, truth / draw.untreated.mean()
            events["Launch covers"].append(covers(launch, truth))
            events["Its percentage covers"].append(
                launch.relative_low <= share <= launch.relative_high
            )
            if name == "No effect" or np.isclose(truth, DIRECT):
                events["Ordinary covers"].append(covers(result.effects.unit, truth))
                events["Δ′ covers"].append(covers(result.effects.delta, 0))
        quiet = [
            r for r, t in zip(results, truths, strict=True) if np.isclose(t, (0, DIRECT)).any()
        ]
        if quiet:
            events["False interference"] = [any(r.verdict == "detected" for r in quiet)]
        if name == "No effect":
            events["False decision"] = [any(r.decision != "inconclusive" for r in results)]
        events["Clearly best"] = [best.is_clearly_best]
        yield f"{name}, {count} variants", events


def six_variants(graph, cluster, number):
    return variants(graph, cluster, number, 6, tuple(RESPONSES)[:3])


def segments(graph, cluster, number):
    """A platform is drawn by unit. A region follows the graph, so clusters differ in it."""
    draw = Draw(graph, cluster, number)
    platform = draw.random.choice(4, graph.units, p=[0.5, 0.3, 0.19, 0.01])
    region = np.digitize(correlated_noise(graph, draw.random, 0.95), [-0.5, 0.5])
    attributes = {
        "platform": Attribute(platform, ["android", "ios", "web", "tv"]),
        "region": Attribute(region, ["east", "north", "west"]),
    }
    experiment = draw.experiment(1, [*attributes, "degree", "baseline"], attributes=attributes)
    amounts = {"degree": Attribute(1.0 * graph.degree), "baseline": Attribute(draw.before)}
    members = _members(attributes | amounts, draw)
    ones, z, ios = np.ones(graph.units), draw.z[1], platform == 1
    cases = {
        "The same effect on all": (ones, ones),
        "The same percentage for all": (4 * draw.level / MEAN,) * 2,
        "Only one segment feels the spillover": (ones, 3 * ios),
    }
    for name, (direct, felt) in list(cases.items())[: None if number < FOR_COVERAGE else 2]:
        effect = DIRECT * direct * z + SPILLOVER * felt * graph.neighbour_mean(z)
        result = analyze_metric(experiment, draw.outcomes(draw.untreated + effect))
        at_launch = DIRECT * direct + SPILLOVER * felt * (graph.degree > 0)
        truths, events = {"unit": DIRECT * direct, "launch": at_launch}, defaultdict(list)
        for row in result.estimates:
            if row.segment:
                truth = truths[row.estimand][members[row.segment]].mean()
                events[_label(row)].append(covers(row, truth))
                if row.segment == "platform=ios" and row.estimand == "launch":
                    events["Launch covers in that segment"].append(covers(row, truth))
        differ = {test.by for test in result.segments if test.differs}
        if felt is not direct:
            events["Found"], differ = ["platform" in differ], differ - {"platform"}
        yield name, events | {"False finding": [bool(differ)]}


def weeks(graph, cluster, number):
    """Each week has noise of its own, of sd 0.5, and half of the last week's."""
    draw, ones, rise = Draw(graph, cluster, number), np.ones(WEEKS), np.linspace(0, 1, WEEKS)
    experiment, z, noise = draw.experiment(), draw.z[1], [0]
    for _ in range(WEEKS):
        noise.append(noise[-1] / 2 + draw.noise() * 0.5 / 0.3)
    cases = {
        "A steady effect": (ones, ones, ones),
        "A steady percentage of a growing metric": (1 + rise / 2, 4 + 2 * rise, 4 + 2 * rise),
        "Spillover builds up, from 0 to 5% of the mean": (ones, ones, 2 * rise),
        "Spillover builds up, from 0 to 2.5%": (ones, ones, rise),
        "Novelty wears off, from 2.5% to 0": (ones, 1 - rise, ones),
    }
    share, connected = graph.neighbour_mean(z), np.mean(graph.degree > 0)
    for name, (growth, direct, spillover) in list(cases.items())[
        : None if number < FOR_COVERAGE else 2
    ]:
        direct, spillover = DIRECT * direct, SPILLOVER * spillover
        values = [
            growth[w] * draw.level + noise[w + 1] + direct[w] * z + spillover[w] * share
            for w in range(WEEKS)
        ]
        outcomes = draw.outcomes(np.mean(values, axis=0), weeks=_periods(values))
        result = analyze_metric(experiment, outcomes)
        truths, events = (
            {"unit": direct, "launch": direct + spillover * connected},
            defaultdict(list),
        )
        for row in result.estimates:
            if row.period:
                events[_label(row)].append(covers(row, truths[row.estimand][int(row.period)]))
        yield (
            name,
            events | {"False finding" if "steady" in name else "Found": [result.trend.moving]},
        )


def newcomers(graph, cluster, number):
    """Skewed counts, mostly 0, which the feature raises by a tenth."""
    draw = Draw(graph, cluster, number)
    experiment = replace(draw.experiment(), network=None)
    for count in (200, 3000):
        variant, rate = draw.random.integers(2, size=count), draw.random.lognormal(-1, 1, count)
        theirs = Outcomes(MetricValues(1.0 * draw.random.poisson(rate * (1 + 0.1 * variant))))
        with_them = replace(experiment, newcomers=newcomers_pair(variant, 1))
        rows = analyze_metric(with_them, draw.outcomes(draw.untreated, newcomers=theirs)).estimates
        hits = [covers(row, 0.1 * rate.mean()) for row in rows if row.estimand == "newcomers"]
        yield f"{count:,} newcomers", {"Ordinary covers": hits}


@cache
def _mathoverflow():
    """The graph of 180 days of answers and comments, and each unit's rows in the weeks around."""
    log = pd.read_csv(dataset("logs/mathoverflow.txt.gz"), sep=" ", names=["a", "b", "time"])
    log["week"] = (log["time"] - pd.Timestamp("2015-10-05").timestamp()) // (7 * 86400)
    earlier = log.query("-26 <= week < 0")
    ids, ends = np.unique(earlier[["a", "b"]], return_inverse=True)
    graph = MemoryGraph.from_edges(len(ids), *ends.reshape(-1, 2).T)
    counts = log.groupby(["week", "a"]).size()
    by_week = [1.0 * counts[week].reindex(ids, fill_value=0).to_numpy() for week in range(-4, 4)]
    return graph, find_clusters(graph, 72, Design(effort="low"), 0)[0], by_week


def real_log(_graph, _cluster, number):
    """Real weekly counts, mostly 0 and heavy-tailed, with no effect or one of a tenth."""
    graph, cluster, by_week = _mathoverflow()
    draw, before = Draw(graph, cluster, number), MetricValues(np.mean(by_week[:4], axis=0))
    lift = 0.1 * (number % 2)
    values = [y * (1 + lift * draw.z[1]) for y in by_week[4:]]
    outcomes = Outcomes(MetricValues(np.mean(values, axis=0)), before, weeks=_periods(values))
    result = analyze_metric(draw.experiment(1, ["degree", "baseline"]), outcomes)
    amounts = {"degree": 1.0 * graph.degree, "baseline": before.value}
    members = _members({n: Attribute(v) for n, v in amounts.items()}, draw)
    by_part = {"weeks": defaultdict(list), "segments": defaultdict(list)}
    for row in result.estimates:
        if row.period or row.segment:
            y = by_week[4 + int(row.period)] if row.period else np.mean(by_week[4:], axis=0)
            truth = lift * y[members.get(row.segment, ...)].mean()
            by_part["weeks" if row.period else "segments"][_label(row)].append(covers(row, truth))
    by_part["weeks"]["False finding"] = [result.trend.moving]
    by_part["segments"]["False finding"] = [any(test.differs for test in result.segments)]
    yield from ((f"mathoverflow, {part}", events) for part, events in by_part.items())


def in_a_market(_graph, _cluster, number):
    """A shop whose buyers choose by a logit model. Both variants add to an item's appeal."""
    if number >= FOR_COVERAGE:
        return
    shop, design = market.study(), {"variants": {"control": 1, "a": 1, "b": 1}}
    draw, sales = Draw(shop.market, shop.cluster, number, **design), shop.sales["Logit"]
    everyone = np.ones(shop.market.units, bool)
    before, sold = (
        MetricValues(1.0 * draw.random.poisson(sales(z))) for z in (~everyone, draw.z[0] == 0)
    )
    attributes = {"colour": Attribute(draw.random.integers(3, size=len(everyone)), "rgb")}
    experiment = draw.experiment(1, ["colour", "baseline"], attributes=attributes)
    result = analyze_metric(experiment, Outcomes(sold, before))
    members = _members(attributes | {"baseline": Attribute(before.value)}, draw)
    truths, events = sales(everyone) - sales(~everyone), defaultdict(list)
    for row in result.estimates:
        if row.estimand == "launch":
            label = "Launch covers" if row.segment else "A variant's launch covers"
            events[label].append(covers(row, truths[members.get(row.segment, ...)].mean()))
    yield "online_retail, 3 variants", events | {"False finding": [result.segments[0].differs]}


def _members(attributes, draw):
    return {
        f"{name}={label}": units
        for name, attribute in attributes.items()
        for label, units in segments_of(
            attribute, draw.assignment, is_amount=name in OWN_SEGMENTS
        ).items()
    }


def _periods(values):
    firsts = [MONDAY + dt.timedelta(7 * week) for week in range(len(values))]
    return [
        Period(str(w), day, day + dt.timedelta(6), MetricValues(values[w]))
        for w, day in enumerate(firsts)
    ]


def _label(row):
    return "Launch covers" if row.estimand == "launch" else "Ordinary covers"


@cache
def _clustered(name):
    graph = public_graph(name).graph
    return graph, find_clusters(graph, GRAPHS[name][1], Design(effort="low"), 0)[0]


def _run(study, numbers):
    graphs = ("facebook_pages" if n < FOR_COVERAGE and n % 2 else "twitch_en" for n in numbers)
    return [dict(study(*_clustered(name), n)) for name, n in zip(graphs, numbers, strict=True)]


def pooled(draws):
    """By case and event, its outcomes in all the draws."""
    found = defaultdict(lambda: defaultdict(list))
    for draw in draws:
        for case, events in draw.items():
            for event, outcomes in events.items():
                found[case][event] += outcomes
    return found


def main():
    draws = draws_asked(__doc__, 1000)
    batches = [range(first, draws, 25) for first in range(25)]
    for study in (in_a_market, variants, six_variants, segments, weeks, newcomers, real_log):
        found = pooled(d for batch in in_processes(_run, repeat(study), batches) for d in batch)
        header = list(dict.fromkeys(event for events in found.values() for event in events))
        rows = [
            [case, *(percent(events[event]) if events[event] else "" for event in header)]
            for case, events in found.items()
        ]
        print_table(f"{study.__name__}: {draws:,} draws", ["", *header], rows)


if __name__ == "__main__":
    main()
