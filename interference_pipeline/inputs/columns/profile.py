"""What a table's columns look like: the evidence for choosing among them."""

import re
from dataclasses import dataclass
from functools import cached_property

import pyarrow as pa
import pyarrow.compute as pc

from interference_pipeline.inputs.columns.formatted import matches
from interference_pipeline.inputs.table import Column, Table
from interference_pipeline.texts import TEXT

HEAD_ROWS, MOST_COLUMNS = 20_000, 200
PERSON = (
    r"(unit|user|member|account|customer|person|node|vertex|friend|follower|followee|followed"
    r"|following|sender|receiver|recipient|caller|callee|ego|alter|contact|neighbou?r|author|actor"
    r"|player|visitor|buyer|seller|inviter|invitee|referrer)"
)
PERSON_NAME = re.compile(
    rf"((.*_)?({PERSON}|distinct|profile|client)_?(id|uid|uuid|key|no)"
    rf"|((properties|from|to|source|target|src|dst|other)_)?({PERSON}|uid))_?[ab12]?"
)
ID_NAME = re.compile(
    r"(.*_)?(id|uid|uuid|guid|key|pk|sk|sku)_?[ab12]?|id_.*|.*_(no|nr|number)|row_?num"
    r"|(?!.*(paid|valid|bid|void|grid|droid|hybrid|liquid|solid|rapid|said)$).{3,}id"
)
MEASURE_NAME = re.compile(
    r"(.*_)?(weight|count|n|amount|score|rating|value|strength|total|duration|type|kind|status"
    r"|age|minute|second|revenue|price|spend|micro|cent|byte)s?(_[xy12])?|(n|num|is|has)_.*"
)
TIME_NAME = re.compile(
    r"(.*_)?(date|day|ds|dt|ts|timestamp|datetime|at|on|since|epoch|year|month|week|hour)(_utc)?"
    r"|((event|activity|server|client|created?|start|end)_?)?(date|day|time|timestamp)"
)
DATE_FORM = r"(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{4}|\d\d?/\d\d?/\d\d)([ T].*)?"
FRACTION = r"-?\d*\.\d*[1-9]\d*|-?\d+,\d\d?"
EPOCH = r"1\d{9}(\d{3}){0,3}(\.\d+)?"


def words(name: str) -> str:
    """userId, `User ID` and properties.user_id all end in user_id."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name)
    return re.sub(r"[\W_]+", "_", spaced).strip("_").lower()


def is_named_id(name: str) -> bool:
    return any(form.fullmatch(words(name)) for form in (PERSON_NAME, ID_NAME))


@dataclass(frozen=True, eq=False)
class Profile:
    """Of the first rows."""

    column: Column
    cells: pa.Array
    """As text, a whole number without its point. Blanks are null."""

    @cached_property
    def values(self) -> pa.Array:
        return self.cells.drop_null()

    @cached_property
    def distinct(self) -> int:
        return len(pc.unique(self.values))

    @property
    def name(self) -> str:
        return words(self.column.name)

    @property
    def is_person(self) -> bool:
        return bool(PERSON_NAME.fullmatch(self.name))

    @property
    def is_named_id(self) -> bool:
        return is_named_id(self.column.name)

    @property
    def is_named_measure(self) -> bool:
        return bool(MEASURE_NAME.fullmatch(self.name)) and not self.is_named_id

    @property
    def is_named_time(self) -> bool:
        return bool(TIME_NAME.fullmatch(self.name))

    @property
    def is_dated(self) -> bool:
        return self.column.type.startswith(("DATE", "TIME")) or self.share(DATE_FORM) > 0.9

    @property
    def is_epoch(self) -> bool:
        return self.share(EPOCH) == 1

    @property
    def has_fractions(self) -> bool:
        return self.share(FRACTION) > 0.2

    @property
    def is_whole(self) -> bool:
        return self.share(r"-?\d+") > 0.9

    @property
    def is_row_number(self) -> bool:
        """It rises with the rows, or fills a range, as a database's own key does."""
        if len(self.values) < 10 or self.distinct < len(self.values) or self.share(r"\d{1,18}") < 1:
            return False
        numbers = self.values.cast(pa.int64()).to_numpy()
        dense = numbers.max() - numbers.min() < 1.1 * len(numbers)
        return bool(dense or (numbers[1:] > numbers[:-1]).all())

    def share(self, form: str) -> float:
        return float(pc.mean(matches(self.values, form)).as_py() or 0)


def profiles(table: Table) -> list[Profile]:
    """Of the columns that hold single values, and that every file has."""
    columns = [
        column
        for column in table.data_columns
        if not column.fault and not re.search(r"STRUCT|MAP|UNION|VARIANT|\[", column.type)
    ][:MOST_COLUMNS]
    if not columns:
        return []
    texts = ", ".join(f"{as_text(column)} as v{column.at}" for column in columns)
    head = table.run(f"select {texts} from input limit {HEAD_ROWS}")
    return [
        Profile(column, cells.cast(TEXT).combine_chunks())
        for column, cells in zip(columns, head.columns, strict=True)
    ]


def as_text(column: Column) -> str:
    """SQL that never fails, whatever the column holds."""
    return rf"nullif(regexp_replace({column.sql}::varchar, '^(-?\d+)\.0+$', '\1'), '')"
