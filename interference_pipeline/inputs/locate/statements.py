"""SQL for a user's database. It is written once, in DuckDB's dialect, and sqlglot translates it.

A statement never holds a user's value as text, since values are bound as parameters. It never holds
a user's name for a column either: it calls the columns c0, c1, …, and reads them `from source`.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

Value = str | int | float
PLACE = "\0{}\0"
"""What marks a place in translated SQL that is filled in last. No name or query can hold it."""
VALUE_WIDTH = 200


class Statement(NamedTuple):
    """SQL in a database's own dialect, and the values of its parameters in order."""

    sql: str
    values: Sequence[Value] = ()

    def describe(self) -> str:
        """The statement for a person to read, with long values cut short."""
        lines = [self.sql]
        for number, value in enumerate(map(repr, self.values), 1):
            rest = f"… ({len(value):,} characters)" if len(value) > VALUE_WIDTH else ""
            lines.append(f"-- parameter {number}: {value[:VALUE_WIDTH]}{rest}")
        return "\n".join(lines)


class Parameters:
    """The values that statements refer to."""

    def __init__(self) -> None:
        self.values: list[Value] = []

    def __call__(self, value: Value) -> str:
        """Keep a value, and return the SQL that stands for it."""
        for number, known in enumerate(self.values):
            if type(known) is type(value) and known == value:
                return f":p{number}"
        self.values.append(value)
        return f":p{len(self.values) - 1}"


COMMON_FUNCTIONS = {
    "round_down": "floor({0})",
    "toward_zero": "trunc({0})",
    # Adding 1.5 × 2^52 to a float and taking it off again rounds a half to even.
    "round_to_even": (
        "cast(({0}) + cast(6755399441055744 as double precision) - 6755399441055744 as bigint)"
    ),
    "infinity": "cast('inf' as double precision)",
    "only_ascii": "(octet_length({0}) = length({0}))",
}


@dataclass(frozen=True)
class Dialect:
    """How one kind of database writes SQL."""

    name: str
    """sqlglot's name for the dialect."""
    placeholder: str
    """How the n-th parameter is written. A bare `?` takes the next value each time."""
    functions: Mapping[str, str]
    """The database's own SQL for what sqlglot has no common form of, with arguments as {0}:

    - `exact_text(x)` is x as text that compares byte by byte, whatever the column's collation.
    - `exact_number(x)` is x as a decimal number.
    - `epoch_seconds(x)` is a timestamp's seconds since 1970, taking one without a zone as UTC.
    - `json_items(x)` is a table whose column `item` has the texts of a JSON array.
    - The others are as in COMMON_FUNCTIONS, unless the database needs another spelling.
    """
    parameter_bytes: int = 0
    """The longest text that is sent as one parameter."""
    overestimates_groups: bool = False
    """Whether the planner takes an expression to have as many values as the columns in it.

    PostgreSQL then expects a group for each event, and sorts them all rather than count by hash.
    Behind a UNION with no rows it has no statistics, and guesses that the groups are few. So that
    is added to the subquery called `events`.
    """

    def quoted(self, name: str) -> str:
        """Quote the name of a column, or one part of a table's."""
        if self.name == "bigquery":
            return "`" + re.sub(r"[`\\]", r"\\\g<0>", name) + "`"
        return '"' + name.replace('"', '""') + '"'

    def translate(self, sql: str, source: str = "", values: Sequence[Value] = ()) -> Statement:
        """Translate SQL in which `:p0` is the first of the `values`.

        `source` takes the place of the table of that name. It is in the database's dialect already.
        """
        from sqlglot import exp, parse_one

        functions = COMMON_FUNCTIONS | dict(self.functions)

        def rewrite(node: exp.Expr) -> exp.Expr:
            if isinstance(node, exp.Placeholder):
                return exp.var(PLACE.format(node.name))
            if isinstance(node, exp.Table) and node.name == "source":
                return exp.var(PLACE.format("source"))
            if isinstance(node, exp.Table) and isinstance(node.this, exp.Anonymous):
                return exp.var(f"{rewrite(node.this).name} AS {node.alias}")
            if isinstance(node, exp.Anonymous) and (form := functions.get(node.name.lower())):
                arguments = (part.transform(rewrite).sql(self.name) for part in node.expressions)
                return exp.var(form.format(*arguments))
            return node

        used: list[str] = []

        def fill(place: re.Match[str]) -> str:
            if (name := place[1]) == "source":
                return f"({source}) AS source"
            if self.placeholder == "?" or name not in used:
                used.append(name)
            return self.placeholder.format(used.index(name) + 1)

        tree = parse_one(sql, read="duckdb")
        for events in list(tree.find_all(exp.Subquery)) if self.overestimates_groups else ():
            if events.alias == "events" and events.this.args["from_"].name == "source":
                nothing = exp.select(*["null"] * len(events.selects)).from_("source").where("false")
                events.set("this", exp.union(events.this, nothing, distinct=False))
        tree = tree.transform(rewrite, copy=False)
        text = re.sub(PLACE.format(r"(\w+)"), fill, tree.sql(self.name, pretty=True, copy=False))
        return Statement(text, [values[int(name[1:])] for name in used])
