"""How much `history` cuts the error of an ordinary A/B test on real outcomes, held out."""

import datetime as dt
from dataclasses import replace
from functools import cache
from itertools import repeat

import duckdb
import numpy as np

from benchmarks.common import dataset, draws_asked, in_processes, percent, print_table
from interference_pipeline.arrays import random_stream
from interference_pipeline.design.assignment import Assignment
from interference_pipeline.inference.covariates import Covariates
from interference_pipeline.inference.delta import plain_difference
from interference_pipeline.inference.metric_values import MetricValues
from interference_pipeline.inference.outcomes import Outcomes, prepare_outcomes
from interference_pipeline.inputs.days import Window
from interference_pipeline.lifecycle.stages._history import older_windows, recent_windows

DAYS, ACTIVE_DAYS, LIFT = 14, 90, 0.1
POSTS = (
    "select column0 as unit, make_timestamp(column2 * 1000000)::date as day, 1 as amount, 0 as "
    "other from read_csv('{}/mathoverflow.txt.gz', header = false, delim = ' ')"
)
ORDERS = (
    "select {0} as unit, InvoiceDate::date as day, {1} as amount, {2} as other from "
    "'{{}}/online_retail.parquet' where Quantity > 0 and {0} is not null"
)
POST_STARTS = [dt.date(2010, 6, 7) + dt.timedelta(119 * at) for at in range(18)]
ORDER_STARTS = [dt.date(2011, 4, 4) + dt.timedelta(14 * at) for at in range(17)]
OUTCOMES = {
    "mathoverflow, posts per user": (POSTS, POST_STARTS),
    "online_retail, lines per item": (ORDERS.format("StockCode", 1, "Quantity"), ORDER_STARTS),
    "online_retail, quantity per item": (ORDERS.format("StockCode", "Quantity", 1), ORDER_STARTS),
    "online_retail, quantity per customer": (
        ORDERS.format("CustomerID", "Quantity", 1),
        ORDER_STARTS,
    ),
}
"""By outcome: the query of its events, with a second metric as `other`; and the start dates."""


@cache
def events(name):
    return duckdb.sql(OUTCOMES[name][0].format(dataset("logs"))).df()


def outcomes_from(name, start):
    """The next days' totals of the units that were lately active, with their history."""
    rows, during = events(name), Window(start, start + dt.timedelta(DAYS - 1))

    def totals(window, column="amount"):
        inside = rows["day"].between(*map(np.datetime64, window))
        return rows[inside].groupby("unit")[column].sum()

    units, baseline = totals(during.before(ACTIVE_DAYS)).index, during.before(DAYS)

    def values(window, column="amount"):
        return MetricValues(totals(window, column).reindex(units, fill_value=0).to_numpy(float))

    windows = [values(window) for window in (*recent_windows(baseline), *older_windows(baseline))]
    covariates = Covariates(["history"], windows, [values(baseline, "other").value])
    return Outcomes(values(during), values(baseline), covariates=covariates)


def estimates(outcomes, number):
    """By lift, without and with the history: the error, its standard error, and coverage."""
    y = outcomes.during.value
    variant = (random_stream(number, "variants").permutation(len(y)) % 2).astype(np.int8)
    zeros = np.zeros(len(y), np.int8)
    drawn = Assignment(np.arange(len(y)), zeros.astype(int), zeros, variant)

    def score(lift, covariates):
        seen = replace(
            outcomes, during=MetricValues(y * (1 + lift * variant)), covariates=covariates
        )
        prepared = prepare_outcomes(seen, drawn, "regression")
        effect = plain_difference(drawn, prepared.y, prepared.x, "robust")
        error = effect.value - lift * y.mean()
        return error, effect.std_error, abs(error) <= effect.margin(0.05)

    return [[score(lift, c) for c in (None, outcomes.covariates)] for lift in (0, LIFT)]


def weighted_share(outcomes):
    """If only the tenth with the highest baselines respond: the lift that weights of 1/size would
    aim at, over the true one. Such weights are the best if every unit responds in proportion."""
    y, before = outcomes.during.value, outcomes.before.value
    gain, weight = y * (before > np.quantile(before, 0.9)), 1 / (before + before.mean())
    return (weight @ gain / (weight @ y)) / (gain.sum() / y.sum())


def row(name, draws):
    by_start = [outcomes_from(name, start) for start in OUTCOMES[name][1]]
    found = np.array(
        [[estimates(o, draws * at + n) for n in range(draws)] for at, o in enumerate(by_start)]
    )
    error, std_error, covers = np.moveaxis(found, -1, 0)
    stated, rmse = std_error[:, :, 0].mean(axis=1), np.sqrt((error**2).mean(axis=1))
    ratios, actual = stated[:, 1] / stated[:, 0], (rmse[..., 1] / rmse[..., 0]).mean(axis=0)
    return [
        ratios.mean(),
        ratios.max(),
        *actual,
        *(1 - covers[:, :, 0].mean(axis=(0, 1))),
        *covers[:, :, 1].mean(axis=(0, 1)),
        np.mean([weighted_share(outcomes) for outcomes in by_start]),
    ]


if __name__ == "__main__":
    draws = draws_asked(__doc__, 200)
    rows = dict(zip(OUTCOMES, in_processes(row, OUTCOMES, repeat(draws)), strict=True))
    rows["Mean"] = np.mean(list(rows.values()), axis=0)
    print_table(
        f"With `history` over the baseline alone, {draws} draws for each start date",
        [
            "Outcome",
            "Standard error",
            "Its worst date",
            "RMSE",
            "RMSE at +10%",
            "False alarms",
            "Coverage at +10%",
            "Weighted aim",
        ],
        [
            [
                name,
                *(f"{v:.3f}" for v in r[:4]),
                *(f"{percent(r[at])} → {percent(r[at + 1])}" for at in (4, 6)),
                f"{r[8]:.2f}",
            ]
            for name, r in rows.items()
        ],
    )
