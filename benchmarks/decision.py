"""How often the decision is `ship` when it should not be, and how often the harm alarm is false."""

from dataclasses import replace
from functools import cache
from itertools import repeat

import numpy as np
import pandas as pd

from benchmarks import launch, market
from benchmarks.common import (
    GRAPHS,
    dataset,
    draws_asked,
    in_processes,
    percent,
    print_table,
    public_graph,
)
from benchmarks.launch import SHAPES, Population, World
from interference_pipeline.arrays import random_stream
from interference_pipeline.design.cells import TREATMENT
from interference_pipeline.inference.analysis import analyze_metric
from interference_pipeline.inference.decision import Goal, harm_alarms, is_eroded, with_decision
from interference_pipeline.inference.metric_values import MetricValues
from interference_pipeline.inference.outcomes import Outcomes
from interference_pipeline.inference.verdicts import early_alarm_level
from interference_pipeline.networks.market import Market
from interference_pipeline.simulation.markets import Buyers
from interference_pipeline.spec import Design

MEAN, DIRECT, GUARDRAIL, DAYS = 10, 0.2, 0.02, 14
CANCELLING = ("linear", "count", "influencers", "tipping", "diffuse")
"""The shapes of spillover that are made to cancel the direct effect."""
DESIGNS = {"Both arms": 0.5, "By cluster": 0, "Ordinary": None}


def analyzed(trial, during, before, name="metric", guardrail=None):
    outcomes = Outcomes(MetricValues(during), MetricValues(before))
    return analyze_metric(trial, outcomes, name, goal=Goal(guardrail=guardrail))


def decisions(results):
    """The decision, the ordinary test's, and whether spillover is seen to work against it."""
    primary = with_decision(results, [])
    return primary.decision, primary.ordinary_decision or "", "eroded" * is_eroded(primary)


def drawn(study, number):
    population = Population(study.graph, number)
    trial = study.trial(population, number)
    return population, trial, World(population, 1.0 * (trial.assignment.variant == TREATMENT))


def null_on_a_graph(study, number, shapes=CANCELLING):
    """The decisions with no effect at all, and then with each shape cancelling a direct effect."""
    population, trial, world = drawn(study, number)
    cancelled = (population.outcome(SHAPES[s], world, -DIRECT) + DIRECT * world.z for s in shapes)
    return [
        decisions({"metric": analyzed(trial, MEAN + y, population.before)})
        for y in (population.untreated, *cancelled)
    ]


def null_in_a_market(study, number):
    """The same for no effect, and for buyers who always buy, so that a gain is a rival's loss."""
    buyers, random = Buyers(study.tastes, study.visits, buying=1), random_stream(number, "sales")
    usual = buyers.logit(np.zeros(study.market.units, bool))
    before = 1.0 * random.poisson(usual)
    trial = study.trial(before, number)
    rates = usual, buyers.logit(trial.assignment.variant == TREATMENT)
    return [decisions({"sales": analyzed(trial, 1.0 * random.poisson(r), before)}) for r in rates]


def null_on_real_orders(study, number):
    """The same on the shop's real order lines, with a market from the days before them.

    A treated item's lines count 1.8 times, and each customer's total stays as it was.
    """
    before, unit, customer = real_orders()
    trial = study.trial(before, number)
    weight = 1 + 0.8 * (trial.assignment.variant == TREATMENT)[unit]
    weight /= (np.bincount(customer, weight) / np.bincount(customer))[customer]
    lines = (1.0 * np.bincount(unit, w, len(before)) for w in (None, weight))
    return [decisions({"lines": analyzed(trial, y, before)}) for y in lines]


def guarded(study, number, harms=(0, GUARDRAIL, 2 * GUARDRAIL)):
    """The decisions on a clear win, with a guardrail that only spillover harms, by each share."""
    population, trial, world = drawn(study, number)
    win = analyzed(trial, MEAN + population.untreated + world.z / 2, population.before)
    other = Population(study.graph, -1 - number)
    usual = MEAN + other.untreated
    harmed = (
        usual - harm * usual.mean() * world.s / population.everyone.s.mean() for harm in harms
    )
    return [
        decisions({"win": win, "guard": analyzed(trial, y, other.before, "guard", GUARDRAIL)})
        for y in harmed
    ]


def first_alarm(study, number, rate, harm):
    """The first day with a harm alarm, or 0, with a look on each day but the last.

    The metric is a count whose units' rates are log-normal. A launch lowers it by the share `harm`,
    half of that through spillover.
    """
    population, trial, world = drawn(study, number)
    random, usual = random_stream(number, "days"), rate * np.exp(population.level - 0.5)
    before, total = random.poisson(DAYS * usual) / DAYS, np.zeros(len(usual))
    for day in range(1, DAYS):
        total += random.poisson(usual * (1 - harm * (world.z + world.s) / 2))
        results = {"metric": analyzed(trial, total / day, before)}
        if any(harm_alarms(results, early_alarm_level(day, DAYS))):
            return day
    return 0


@cache
def graph_study(design):
    unit_arm = DESIGNS[design]
    clusters = None if unit_arm is None else GRAPHS["twitch_en"][1]
    settings = Design() if unit_arm is None else Design(unit_arm=unit_arm)
    return launch.Study(public_graph("twitch_en").graph, clusters, settings)


def market_study(design):
    return market.study(**market.DESIGNS[design])


@cache
def earlier_market_study(design):
    pairs, sides, _ = market.shop(market.CUT)
    return replace(market_study(design), market=Market(pairs, sides), tastes=pairs)


@cache
def real_orders():
    """Each item's lines in the days before the cut; and the item and customer of each one after."""
    rows = pd.read_parquet(dataset("logs/online_retail.parquet")).dropna(subset="CustomerID")
    items = pd.Index(market.shop(market.CUT)[2].to_pandas())
    unit = items.get_indexer(rows["StockCode"])
    day = (pd.to_datetime(rows["InvoiceDate"]) - pd.Timestamp(market.CUT)).dt.days.to_numpy()
    before, during = ((unit >= 0) & (day // market.DAYS == window) for window in (-1, 0))
    baseline = 1.0 * np.bincount(unit[before], minlength=len(items))
    return baseline, unit[during], pd.factorize(rows["CustomerID"][during])[0]


def run_part(task, study_of, design, numbers, arguments):
    return [task(study_of(design), number, *arguments) for number in numbers]


def runs(task, study_of, design, draws, *arguments):
    halves = [range(half, draws, 2) for half in (0, 1)]
    parts = in_processes(
        run_part, repeat(task), repeat(study_of), repeat(design), halves, repeat(arguments)
    )
    return np.concatenate(parts)


def print_decisions(title, cases, task, study_of, draws, shown=("ship",)):
    by_design = {design: runs(task, study_of, design, draws) for design in DESIGNS}
    rows = [
        [
            case,
            percent(by_design["Ordinary"][:, at, 1] == "ship"),
            *(" / ".join(percent(r[:, at, 0] == d) for d in shown) for r in by_design.values()),
        ]
        for at, case in enumerate(cases)
    ]
    print_table(title, ["", "The ordinary test ships", *DESIGNS], rows)
    return by_design


def main():
    draws = draws_asked(__doc__, 600)
    cases = ["No effect", *CANCELLING]
    found = print_decisions("`ship` on twitch_en", cases, null_on_a_graph, graph_study, draws)
    warned = [percent(r[r[:, -1, 0] == "ship", -1, 2] == "eroded") for r in found.values()]
    print_table(f"Of the wrong ones under {cases[-1]}, those with a warning", [*DESIGNS], [warned])
    cases = ["No effect", "Full cannibalization"]
    print_decisions("`ship` in the shop", cases, null_in_a_market, market_study, draws)
    title = "`ship` on the shop's real orders"
    print_decisions(title, cases, null_on_real_orders, earlier_market_study, draws)
    title, cases = "`ship` / `do_not_ship` with a guardrail of 2%", ["No harm", "2%", "4%"]
    print_decisions(title, cases, guarded, graph_study, draws // 5, ("ship", "do_not_ship"))
    rows = []
    for rate, harm, count in ((1, 0, draws // 3), (0.01, 0, draws // 3), (1, 0.1, draws // 10)):
        days = runs(first_alarm, graph_study, "Both arms", count, rate, harm)
        median = f"{np.median(days[days > 0]):g}" if days.any() else "–"
        rows.append([rate, f"{harm:.0%}", count, percent(days > 0), median])
    print_table("Harm alarms", ["Events a day", "Harm", "Draws", "Alarms", "Median day"], rows)


if __name__ == "__main__":
    main()
