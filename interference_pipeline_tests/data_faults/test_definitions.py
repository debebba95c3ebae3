"""Metrics as people define them, against pandas."""

import datetime as dt

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import interference_pipeline as ip
from interference_pipeline.cli.options import read_settings
from interference_pipeline.errors import InputError
from interference_pipeline.inference.metric_values import MetricValues
from interference_pipeline.inference.outcomes import Outcomes, outlier_warnings
from interference_pipeline.inputs.days import Window
from interference_pipeline.inputs.interpret.activity import Activity
from interference_pipeline.inputs.reader import temporary_reader
from interference_pipeline.inputs.totals import local_totals
from interference_pipeline.lifecycle.stages._metrics import MetricDefinition
from interference_pipeline.spec import ActivitySource, Metric, Source, validate
from interference_pipeline_tests.world import CASES

WEEK, UNITS = Window(dt.date(2026, 3, 2), dt.date(2026, 3, 8)), list("abcde")


def order_lines():
    random, n = np.random.default_rng(0), 600
    return pd.DataFrame(
        {
            "unit_id": np.array(UNITS)[(order := random.integers(400, size=n)) % 5],
            "date": pd.Timestamp(WEEK.first) + pd.to_timedelta(order % 7, "D"),
            "order_id": order + 1,
            "invoice": order + 536_000,
            "amount": np.where(random.random(n) < 0.2, np.nan, random.integers(-8, 90, n) / 4),
            "quantity": random.integers(-2, 150, n),
            "store": random.choice([31, 367, 400], n),
            "kind": random.choice(["view", "buy", None], n),
            "visitor": random.integers(2, size=n),
        }
    )


LINES = order_lines()


@pytest.fixture(params=["csv", "parquet"])
def measured(request, tmp_path):
    """Gives a metric's numerator and denominator by unit, or raises what is wrong with it."""
    file = tmp_path / f"lines.{request.param}"

    def values(metric, rows=LINES, **source):
        getattr(rows, f"to_{request.param}")(file, index=False)
        metric = MetricDefinition.model_validate(validate(Metric, metric), from_attributes=True)
        source = validate(ActivitySource, {"path": str(file)} | source)
        with temporary_reader() as reader:
            activity = Activity(reader, source, metric.measures, local_totals)
            found = activity.reduce([WEEK], pa.array(UNITS, pa.large_string()))
        for problem in found.problems.values():
            raise InputError(problem)
        values.warnings = activity.table.warnings()
        return metric.values([found.totals[m][0] for m in metric.measures], WEEK.length)

    return values


def by_unit(rows):
    return rows.groupby("unit_id")


def same(values, expected):
    return values == pytest.approx(expected.reindex(UNITS).fillna(0).to_numpy())


RATIOS = {
    "per line": (
        {"per": {"column": "order_id", "aggregate": "count"}},
        by_unit(LINES)["amount"].sum() / by_unit(LINES).size(),
    ),
    "per order": (
        {"per": {"column": "order_id", "aggregate": "distinct"}},
        by_unit(LINES)["amount"].sum() / by_unit(LINES)["order_id"].nunique(),
    ),
    "per buyer": (
        {"per": {"column": "order_id", "aggregate": "any"}},
        by_unit(LINES)["amount"].sum(),
    ),
    "per view": (
        {
            "where": {"kind": "buy"},
            "per": {"column": "kind", "aggregate": "count", "where": {"kind": "view"}},
        },
        by_unit(LINES.query("kind == 'buy'"))["amount"].sum()
        / by_unit(LINES.query("kind == 'view'")).size(),
    ),
    "per measured item": (
        {"per": "quantity", "blank": "unmeasured"},
        by_unit(LINES)["amount"].sum() / by_unit(LINES.dropna(subset="amount"))["quantity"].sum(),
    ),
    "mean of the measured": ({"blank": "unmeasured"}, by_unit(LINES)["amount"].mean()),
}


@pytest.mark.parametrize("kind", RATIOS)
def test_ratios(measured, kind):
    settings, expected = RATIOS[kind]
    values = measured({"column": "amount"} | settings)
    assert same(values.value / values.per, expected)


@pytest.mark.parametrize(
    ("where", "kept"),
    [
        ({"store": {"not": [367]}}, "store != 367"),
        ({"kind": {"not": "view"}}, "kind != 'view'"),
        ({"kind": {"not": ["view", ""]}}, "kind == 'buy'"),
        ({"quantity": {"min": 1, "max": 99}}, "1 <= quantity <= 99"),
        ({"quantity": {"min": 9.5, "not": 10}, "store": 31}, "quantity > 10 and store == 31"),
        ({"amount": {"max": -0.25}}, "amount <= -0.25"),
        ({"date": {"min": "2026-03-04"}}, "date >= '2026-03-04'"),
    ],
)
def test_where_on_a_metric_or_on_its_source(measured, where, kept):
    expected = by_unit(LINES.query(kept))["quantity"].sum() / 7
    assert same(measured({"column": "quantity", "where": where}).value, expected)
    assert same(measured({"column": "quantity"}, where=where).value, expected)
    assert not measured.warnings


@pytest.mark.parametrize(
    ("where", "warning"),
    [
        ({"kind": "add to cart"}, "left out 1 row whose 'kind' is 'add to cart' but for"),
        ({"kind": {"not": "add to cart"}}, "kept 1 row whose 'kind' is 'add to cart' but for"),
        ({"kind": {"not": "bots"}}, "excludes 'bots' in 'kind', which no row has"),
        ({"size": {"min": 1}}, "left out 1 row whose 'size' cannot be compared"),
    ],
)
def test_where_warns_of_what_it_may_have_missed(measured, where, warning):
    rows = LINES.assign(size="3", kind=LINES["kind"].replace("buy", "add to cart"))
    rows.loc[0, ["kind", "size"]] = "add\xa0to cart", "large"
    measured({"column": "quantity", "where": where}, rows)
    assert len(measured.warnings) == 1 and warning in measured.warnings[0]


@pytest.mark.parametrize(
    ("metric", "message"),
    [
        ({"where": {"a": {"nto": 1}}}, "where.a: unknown key 'nto'. Did you mean 'not'"),
        ({"where": {"a": {}}}, "give `not`, `min` or `max`"),
        ({"where": {"a": {"min": "1; drop"}}}, "is no number or date"),
        ({"where": {"a": {"min": "nan"}}}, "is no number or date"),
        ({"where": {"a": {"min": 10, "max": 9}}}, "is above `max`"),
        ({"where": {"a": {"min": 1, "max": "2026-03-02"}}}, "must both be numbers"),
        ({"per": {"aggregate": "count"}}, "per.column: this key is required"),
        ({"floor": 0.99}, "floor: must be less than 0.5"),
        ({"blank": "unmeasured", "aggregate": "count"}, "Remove `blank`, or add `per`"),
    ],
)
def test_a_wrong_definition_gets_its_cure(metric, message):
    with pytest.raises(InputError, match=message):
        validate(Metric, {"column": "x"} | metric)


def test_conditions_can_be_given_on_the_command_line():
    pairs = ["where.store.not=1", "where.store.not=2", "where.a.b.min=3", "where.kind=x"]
    (settings,) = read_settings(pairs, "table")
    assert validate(Source, settings | {"path": "a"}).model_dump()["where"] == {
        "store": {"not": ["1", "2"]},
        "a.b": {"min": "3"},
        "kind": ["x"],
    }


@pytest.mark.parametrize("column", ["order_id", "invoice", "unit_id"])
def test_summing_an_id_is_refused_but_asking_for_any_is_not(measured, column):
    with pytest.raises(InputError, match=f"'{column}' holds ids"):
        measured({"column": column})
    assert measured({"column": column, "aggregate": "any"}).value.tolist() == [1] * 5


def test_a_flag_that_is_named_like_an_id_is_summed(measured):
    assert same(measured({"column": "visitor"}).value, by_unit(LINES)["visitor"].sum() / 7)


def test_event_id_keeps_each_events_earliest_row_and_every_row_without_one(measured):
    rows = LINES.drop_duplicates("order_id").astype({"order_id": float})
    rows.loc[rows.index[:30], "order_id"] = np.nan
    retried = rows[30::3].assign(date=pd.Timestamp(WEEK.last) + pd.Timedelta(hours=9), quantity=-1)
    values = measured({"column": "quantity"}, pd.concat([retried, rows]), event_id="order_id")
    assert same(values.value, by_unit(rows)["quantity"].sum() / 7)


def test_floor_and_cap_winsorize_a_table():
    rows = pd.read_csv(CASES / "balanced.csv")
    clipped = rows.assign(outcome=rows["outcome"].clip(*rows["outcome"].quantile([0.1, 0.9])))
    assert ip.analyze(rows, floor=0.1, cap=0.9).delta == pytest.approx(ip.analyze(clipped).delta)


def test_a_ratios_floor_raises_its_lowest_rates():
    values = MetricValues(np.array([-90.0, 4, 9, 8, 5]), np.array([3.0, 2, 3, 2, 0]))
    assert values.floored(1 / 3).value.tolist() == pytest.approx([6, 4, 9, 8, 5])


@pytest.mark.parametrize(
    ("outliers", "settings", "advice"),
    [
        ([900, 800], {}, "with `cap: 0.99`."),
        ([-900, -800], {"cap": 0.99}, "with `floor: 0.01`."),
        ([900, -800], {}, "with `cap: 0.99` and `floor: 0.01`."),
        ([900, 800, 700], {"cap": 0.999}, "with `cap: 0.99`."),
    ],
)
def test_advice_on_outliers_names_only_what_would_help(outliers, settings, advice):
    y = np.append(np.random.default_rng(0).normal(size=1000), outliers)
    metric = Outcomes(MetricValues(y), **settings)
    (warning,) = outlier_warnings(metric, metric.winsorized(metric.during).value)
    assert warning.endswith(advice)


def test_no_cap_is_advised_that_would_wipe_out_a_rare_event():
    y = np.append(np.zeros(1000), [5.0, 9, 30])
    (warning,) = outlier_warnings(Outcomes(MetricValues(y)), y)
    assert "No `cap` or `floor`" in warning
