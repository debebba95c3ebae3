"""What makes two rows of the activity the same event: `event_id`, or else their contents."""

import re
import uuid
from collections.abc import Collection
from dataclasses import dataclass, replace

from interference_pipeline.inputs.columns.profile import as_text, is_named_id, words
from interference_pipeline.inputs.formats.parquet import open_staged
from interference_pipeline.inputs.table import Column, Table

EVENT_ID_NAME = re.compile(
    r"(.*_)?(event|insert|message|order|transaction|txn|purchase|payment|request|booking)_?"
    r"(id|uuid|key|no|number)"
)
ROW_ID_NAME = re.compile(r"(row_?|log_?|record_?|batch_?|load_?)?(id|uuid|guid|key|pk|num|number)")
"""A database numbers each row that it stores, so a repeated event differs in such a column."""


@dataclass(frozen=True)
class EventKey:
    """SQL that is equal for two rows of one unit if they are the same event."""

    sql: str
    """NULL for a row that can be no repeat."""
    id_column: Column | None = None
    """If the key was guessed: the column that seems to identify events, if there is one."""

    @classmethod
    def of_ids(cls, columns: Collection[Column]) -> "EventKey":
        """From the columns that `event_id` names. A row that is blank in all of them has no id."""
        parts = [as_text(column) for column in columns]
        return cls(f"case when coalesce({', '.join(parts)}) is not null then {_list(parts)} end")

    @classmethod
    def of_contents(cls, table: Table, date: Column, used: Collection[Column]) -> "EventKey":
        """From the columns that are `used`, any other ids, and the time.

        An event's id takes the place of its time, since a retry may be logged later.
        """
        ids = [c for c in table.data_columns if not c.fault and tells_events_apart(c.name)]
        event = next((c for c in ids if EVENT_ID_NAME.fullmatch(words(c.name))), None)
        time = f"{date.sql}::varchar"
        parts = [column.sql for column in dict.fromkeys([*used, *ids]) if column != date]
        parts.append(f"case when {as_text(event)} is null then {time} end" if event else time)
        return cls(f"row({', '.join(parts)})", event)


@dataclass(frozen=True)
class Deduplicated:
    """A table in which each event has one row, and what was dropped to make it."""

    table: Table
    rows: int
    """Before any were dropped."""
    dropped: int
    conflicting: int
    """The dropped rows that differ from the row that was kept, in a column that is used."""


def tells_events_apart(name: str) -> bool:
    """Whether a column of this name holds an id that two copies of an event would share."""
    return is_named_id(name) and not ROW_ID_NAME.fullmatch(words(name))


def deduplicated(
    table: Table, key: EventKey, day: str, date: Column, used: Collection[Column]
) -> Deduplicated:
    """Keeps each event's earliest row, in a copy that has only the `date` and `used` columns."""
    contents = [column.sql for column in used if column != date]
    columns = ", ".join(c.sql if c == date or c in used else "null::varchar" for c in table.columns)
    keyed = f"(select *, {key.sql} as event, {day} as day from input)"
    first = f"row_number() over (partition by event order by day, {date.sql}, {_list(contents)})"
    table.write(
        f"select {columns} from {keyed} where event is null union all "
        f"select {columns} from {keyed} where event is not null qualify {first} = 1",
        file := table.scratch / f"{uuid.uuid4().hex}.parquet",
    )
    (counts,) = table.run(
        "select coalesce(sum(n), 0)::bigint as rows, "
        "coalesce(sum(n - 1) filter (event is not null), 0)::bigint as dropped, "
        "coalesce(sum(kinds - 1) filter (event is not null), 0)::bigint as conflicting from "
        f"(select event, count(*) as n, count(distinct hash({', '.join(contents)})) as kinds "
        f"from {keyed} group by event)"
    ).to_pylist()
    copy = open_staged(table.name, file, table.source, table.scratch, "")
    return Deduplicated(replace(table, parts=copy.parts, scan=copy.scan, memory=None), **counts)


def _list(values: list[str]) -> str:
    return f"[{', '.join(f'({value})::varchar' for value in values)}]"
