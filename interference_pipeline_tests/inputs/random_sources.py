"""A random log with random settings, and all that the readers find in it."""

import datetime as dt
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa

from interference_pipeline.inputs.days import Window, WindowRequest
from interference_pipeline.inputs.interpret.activity import (
    Activity,
    count_blank_rows,
    count_repeated_rows,
)
from interference_pipeline.inputs.interpret.edges import read_edges
from interference_pipeline.inputs.interpret.exposure_log import ExposureLog
from interference_pipeline.inputs.interpret.measures import Measure
from interference_pipeline.inputs.reader import temporary_reader
from interference_pipeline.inputs.totals import local_totals
from interference_pipeline.inputs.type.filters import where_conditions
from interference_pipeline.spec import ActivitySource, ExposureSource, GraphSource

ROWS, UNITS = 1500, 40
FIRST = dt.date(2025, 3, 22)
"""The log has 20 days, in which the clocks change in Europe, Chile and on Lord Howe Island."""
WINDOWS = [
    Window(dt.date(2025, 3, 29), dt.date(2025, 4, 7)),
    Window(dt.date(2025, 3, 24), dt.date(2025, 3, 28)),
    Window(dt.date(2025, 4, 5), dt.date(2025, 4, 7)),
]
ZONES = [
    *("UTC", "Europe/Paris", "America/Santiago", "Asia/Kathmandu", "Australia/Lord_Howe"),
    *("Pacific/Kiritimati", "America/Los_Angeles"),
]
TIMES = {
    "naive": lambda time: time,
    "zoned": lambda time: time.dt.tz_localize("UTC"),
    "date": lambda time: time.dt.date,
    "midnights": lambda time: time.dt.floor("D").dt.tz_localize("UTC"),
    "text": lambda time: time.dt.strftime("%Y-%m-%dT%H:%M:%SZ"),
    "offset": lambda time: time.dt.tz_localize("UTC").dt.tz_convert("Asia/Kolkata").astype(str),
    "seconds": lambda time: time.dt.as_unit("s").astype("int64"),
    "milliseconds": lambda time: time.dt.as_unit("ms").astype("int64"),
    "day numbers": lambda time: time.dt.strftime("%Y%m%d").astype(int),
    "compact text": lambda time: time.dt.strftime("%Y%m%d"),
}
KINDS = ["text", "photo", "Text ", "it's; --", "ünï", "ÜNÏ", "2.0", "t", "", None, "\\N", "a%", "0"]
FILTERS = [
    {"kind": "text"},
    {"kind": ["photo", "it's; --", "ünï", "2"]},
    {"kind": {"not": ["text", "", "absent"]}},
    {"kind": ["true", "a%"]},
    {"pieces": {"min": "1", "max": "4.5"}},
    {"pieces": {"not": ["3", "-1"]}},
    {"pieces": ["2", "true"]},
    {"share": {"min": "0.1", "max": "0.7"}},
    {"price": {"max": "19.99"}},
    {"price": {"not": "5"}},
    {"is_paid": "true"},
    {"joined": {"min": "2024-03-01", "max": "2024-09-30"}},
    {"happened": {"min": "2025-03-27"}},
    {"other": {"not": ["7", "u7"]}},
]


def random_case(seed):
    """A log, the settings of its source, and some measures."""
    random = np.random.default_rng(seed)

    def pick(choices):
        return choices[random.integers(len(choices))]

    def some(choices):
        return pd.Series(choices, dtype=object).take(random.integers(len(choices), size=ROWS)).array

    def where(most):
        filters = [pick(FILTERS) for _ in range(random.integers(most + 1))]
        return {column: rule for part in filters for column, rule in part.items()}

    # Whole quarters of an hour and the second before them, so that many rows are at some midnight.
    seconds = 900 * random.integers(1, 20 * 96, ROWS) - random.integers(2, size=ROWS)
    time = pd.Series(pd.Timestamp(FIRST) + pd.to_timedelta(seconds, "s")).dt.as_unit("us")
    ids = pick([[*range(UNITS + 3)], [f"u{at}" for at in range(UNITS + 3)]])
    id_type = "Int64" if ids[0] == 0 else "str"
    days = [dt.date(2024, month, 1) for month in range(1, 13)]
    log = pd.DataFrame(
        {
            "person": pd.array(some([*ids, None]), id_type),
            "other": pd.array(some([*ids[:12], None]), id_type),
            "happened": list(TIMES.values())[seed % len(TIMES)](time),
            "kind": some(KINDS),
            "pieces": pd.array(some([-1, 0, 1, 2, 3, 4, 5, 10**12, None]), "Int64"),
            "share": pd.array(
                some([0.0, 0.1, 0.7, 1e-7, -1.0, 2.5e-9, *random.normal(size=9), None]), "Float64"
            ),
            "price": some([*map(Decimal, ("0.00", "5.00", "19.99", "20.01", "-3.10")), None]),
            "is_paid": pd.array(some([True, False, None]), "boolean"),
            "joined": some([*days, None]),
            "event_id": some(
                [*(f"{n}" for n in range(3000)), *(f"{n}.0" for n in range(300)), *[None] * 500]
            ),
            "variant": some(["control", "Control", "treatment", "treatment", "false"]),
        }
    )
    log = pd.concat([log, log.sample(60, random_state=seed)], ignore_index=True)
    settings = {
        "date": "happened",
        "timezone": pick(ZONES),
        "naive_timestamps": pick(["utc", "utc", "local"]),
        "where": where(1),
        "nulls": pick([None, None, [], ["3", "photo"]]),
    }
    measures = [Measure("person", "count")]
    for _ in range(4):
        kind = pick(["sum", "sum", "any", "count", "distinct", "active_days"])
        column = pick(
            [
                "pieces",
                "share",
                "price",
                "is_paid",
                *["kind", "other"] * (kind not in ("sum", "any")),
            ]
        )
        rule = where_conditions(ActivitySource(path=".", where=where(2)).where)
        measures.append(
            Measure(column, kind, pick([None, None, "other"]), rule, pick([(), (), ("share",)]))
        )
    event_id = pick([None, None, ["event_id"]])
    return (
        log,
        settings,
        [*dict.fromkeys(measures)],
        event_id,
        pa.array(map(str, ids[:UNITS]), pa.large_string()),
    )


def findings(place, settings, measures, event_id, units):
    """What the three readers find, as plain values, and their notes on how they read."""
    found, notes = {}, []
    with temporary_reader() as reader:
        source = ActivitySource(**place, **settings, unit="person", event_id=event_id)
        found |= _activity(reader, source, measures, units, notes)
        ends = {"source": "person", "target": "other"}
        source = GraphSource(
            **place,
            **settings,
            **ends,
            **[{"repeats": "count"}, {"weight": "pieces"}][len(measures) % 2 and not event_id],
        )
        found |= _graph(reader, source, notes)
        labels = {"unit": "person", "variant": "variant"}
        source = ExposureSource(
            **place, **settings | {"date": settings["date"] if event_id is None else None}, **labels
        )
        served, note = ExposureLog(
            reader, source, local_totals, WINDOWS[0], [WINDOWS[2].first]
        ).by_unit(units)
        found["served"] = [np.asarray(part).tolist() for part in vars(served).values()]
    return found, [*notes, note]


def _activity(reader, source, measures, units, notes):
    request = WindowRequest(WINDOWS[0].last, 15)
    activity = Activity(reader, source, measures, local_totals, [dt.date(2025, 4, 1)], request)
    totals, days = activity.reduce(WINDOWS, units), activity.days_in(WINDOWS)
    notes.append(totals.notes[0])
    group, among = np.arange(len(units)) % 5 - 1, np.arange(len(units)) % 3 > 0
    usable = [measure for measure in measures if measure not in totals.problems]
    by_day = activity.by_day(WINDOWS[0], totals, group)
    repeats = count_repeated_rows(activity, totals, activity.event_key, usable, among)
    found = {
        "days": (days, activity.stray_rows(WINDOWS), activity.calendar.placeholders),
        "rows": (
            totals.rows_without_id,
            totals.deduplicated,
            np.array([repeats.rows, repeats.faulty]).tolist(),
        ),
        # Snowflake has the columns' names in capitals.
        "warnings": [text.lower() for text in activity.table.warnings("It")],
        "usable": usable,
    }
    for measure in usable:
        found["totals", measure] = np.array(totals.totals[measure]).tolist()
        found["by day", measure] = by_day[measure].tolist()
        found["daily", measure] = [
            activity.daily_counts(measure, t, days) for t in ("some", "blank")
        ]
        if measure.kind == "sum":
            blanks = count_blank_rows(activity, totals, measure, None, among)
            found["blanks", measure] = np.array([blanks.rows, blanks.faulty]).tolist()
    return found


def _graph(reader, source, notes):
    if source.weight:
        source = source.model_copy(
            update={
                "where": source.where | GraphSource(path=".", where={"pieces": {"min": "0"}}).where
            }
        )
    edges = read_edges(reader, source, local_totals, None, WindowRequest(WINDOWS[0].last, 10))
    (network, *_), counts = edges.build_network()
    drops, (note, *_) = edges.summarize(counts.used, network)
    notes.append(note)
    pairs = edges.table.run(
        f"select source, target, sum(weight) from ({edges.source.query}) group by all order by all"
    )
    return {"graph": (edges.units.to_pylist(), drops, counts, pairs.to_pydict())}
