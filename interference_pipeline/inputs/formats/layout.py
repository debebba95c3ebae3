"""The title and header of delimited text, worked out from its first lines."""

import re
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass
from typing import Literal

from interference_pipeline.errors import InputError, preview
from interference_pipeline.inputs import limits
from interference_pipeline.inputs.formats.delimiting import RULER, Row, first_rows, split
from interference_pipeline.inputs.table import plain_name
from interference_pipeline.spec import GraphSource, Source

TITLE_ROWS = 20
VALUE = re.compile(r"[-+]?[.,]?\d[\d.,:/TZ +-]*([eE][-+]?\d+)?|(?i:true|false)")
COLUMN_WORD = re.compile(
    r"(source|target|src|dst|dest|destination|from|to|node|vertex|user|member|unit|friend|follower"
    r"|followee|followed|sender|receiver|recipient|account|customer|person|ego|alter|id|uid|name"
    r"|cluster|date|day)(node|user|member|id|name|s|[ab12])*"
)
ID_COLUMN = re.compile(r"(unit|user|member|account|customer|node)id")
IF_ADJACENCY_LISTS = "If each line has a unit and all its neighbours, set `format: adjlist`."


@dataclass(frozen=True)
class Layout:
    delimiter: str
    width: int
    names: list[str] | None
    skipped: int
    """The lines above the first row of data, the header among them."""
    header_line: int | None
    doubts: tuple[str, ...] = ()


def find_layout(
    name: str, lines: list[str], source: Source, wanted: Collection[str], *, one_column: bool
) -> Layout:
    """`wanted` are the column names the caller expects. A list of ids may have `one_column`."""
    delimiter, rows = first_rows(name, lines, source, one_column=one_column)
    width = Counter(len(row.cells) for row in reversed(rows)).most_common(1)[0][0]
    limits.check_columns(name, max(width, len(rows[0].cells)))
    names = {plain_name(column) for column in wanted if not column.isdigit()}
    first, doubts = rows[0], tuple[str, ...]()
    if source.header is not False and _has_row_names(rows, lines, width):
        return Layout(delimiter, width, ["", *first.cells], first.last_line, first.line)
    if source.header is None and width > 1 and first.cells == [str(at) for at in range(width)]:
        has_header, doubts = _is_pandas_header(rows, lines, delimiter)
    elif source.header is None and (
        _is_underlined(first, lines, width) or _numbers_columns_after_an_index(rows, width)
    ):
        has_header = True
    else:
        first, has_header = _find_first_row(name, rows, width, names, source)
    if has_header:
        cells = [cell.strip() for cell in first.cells]
        return Layout(delimiter, len(cells), cells, first.last_line, first.line)
    return Layout(delimiter, len(first.cells), None, first.line - 1, None, doubts)


def _has_row_names(rows: list[Row], lines: list[str], width: int) -> bool:
    """R's `write.table` starts each row with its name, and gives that column no header."""
    header, body = rows[0], rows[1:]
    quoted = all(lines[row.line - 1].startswith('"') for row in rows)
    if not body or len(header.cells) != width - 1:
        return False
    if any(map(VALUE.fullmatch, header.cells)) and not quoted:
        return False
    if any(len(row.cells) != width for row in body) or not any(row.cells[-1] for row in body):
        return False
    if body[0].line > header.last_line + 1:
        return False
    names = [row.cells[0] for row in body]
    counts = names == [str(at + 1) for at in range(len(body))]
    numbered = len(set(names)) == len(names) and all(map(str.isdecimal, names))
    by_default = header.cells == [f"V{at}" for at in range(1, width)]
    return (numbered and (quoted or by_default)) or (counts and len(body) >= 5 and width > 2)


def _is_pandas_header(
    rows: list[Row], lines: list[str], delimiter: str
) -> tuple[bool, tuple[str, ...]]:
    """Unnamed columns are written as 0,1, which is also many a graph's first edge."""
    later = lines[rows[0].line :]
    seen = {cell for line in later for cell in split(line, delimiter)[:2]}
    if len(rows) < 10 or "0" in seen:
        return False, ()
    if not seen & {"1", "2"}:
        return True, ()
    doubt = (
        f"its first line ({preview(rows[0].cells)}) was read as data, but may be pandas' header. "
        "Set `header: true` if it is, or `header: false`."
    )
    return False, (doubt,) if delimiter != " " else ()


def _numbers_columns_after_an_index(rows: list[Row], width: int) -> bool:
    """pandas writes `,0,1` above its index and unnamed columns, whichever rows a filter left."""
    (blank, *labels), index = rows[0].cells, [row.cells[0] for row in rows[1:]]
    if blank or len(labels) != width - 1 or not (labels and index and all(index)):
        return False
    if labels == [str(at) for at in range(len(labels))]:
        return True
    # Some columns were dropped too, as in `,0,2`. Then only an index that never repeats shows it.
    is_index = len(set(index)) == len(index) >= max(10, 2 * width)
    return is_index and all(re.fullmatch(r"\d", label) for label in labels)


def _is_underlined(first: Row, lines: list[str], width: int) -> bool:
    """As psql and Markdown have it, with a stretch of the ruler for each column."""
    below = "".join(lines[first.last_line : first.last_line + 1])
    stretches = len(re.findall("[-=]+", below)) if re.fullmatch(RULER, below) else 0
    return len(first.cells) == width and stretches == sum(map(bool, first.cells)) > 1


def _find_first_row(
    name: str, rows: list[Row], width: int, wanted: set[str], source: Source
) -> tuple[Row, bool]:
    """The header or else the first row of data, and which of the two it is."""
    if source.header is False:
        return rows[0], False
    candidates: list[tuple[int, Kind]] = []
    for at, row in enumerate(rows[:TITLE_ROWS]):
        kind = _classify(
            row.cells, [r.cells for r in rows[at + 1 :] if len(r.cells) == width], wanted
        )
        if kind == "named":
            return row, True
        if len(row.cells) == width and (width == 1 or any(row.cells[1:])):
            candidates.append((at, kind))
            if kind == "data":
                break
    at, kind = candidates[0] if candidates else (0, "data")
    if source.header or kind == "header":
        return rows[at], True
    if kind == "unknown":
        raise InputError(
            f"{name}, line {rows[at].line}: {preview(rows[at].cells)} could be column names or "
            "data. Set `header: true` or `header: false`."
        )
    # With no header to end it, a title is a lone cell that is set off by a blank line.
    if at and not (len(rows[at - 1].cells) == 1 and rows[at].line > rows[at - 1].line + 1):
        if len(rows[0].cells) != width:
            lists = f" {IF_ADJACENCY_LISTS}" if isinstance(source, GraphSource) else ""
            raise InputError(
                f"{name}, line {rows[0].line}: it has {len(rows[0].cells)} fields, but line "
                f"{rows[at].line} has {width}. Mend it, or if it is a title, set "
                f"`skip_lines: {rows[at].line - 1}`.{lists}"
            )
        at = 0
    return rows[at], False


Kind = Literal["named", "header", "data", "unknown"]


def _classify(cells: list[str], body: list[list[str]], wanted: set[str]) -> Kind:
    """A header is `named` if its words say so, and a `header` if only its look does."""
    names = [plain_name(cell) for cell in cells]
    if wanted and 2 * len(wanted & set(names)) > len(wanted):
        return "named"
    columns = list(zip(*body, strict=True))
    if not cells[0] and columns and all(cells[1:]) and columns[0][:3] == ("0", "1", "2"):
        return "named"
    filled = [cell for cell in cells if cell]
    if any(VALUE.fullmatch(cell) for cell in filled):
        return "data"
    # A header that comes back whole is that of files joined end to end.
    seen = {cell for row in body if row != cells for cell in row}
    shapes = {_shape(cell) for cell in seen if _shape(cell) != cell}
    if any(cell in seen or _shape(cell) in shapes for cell in filled):
        return "data"
    words = [COLUMN_WORD.fullmatch(word) for word in names if word]
    if sum(map(bool, words)) >= (2 if len(filled) > 1 else 1) or any(
        map(ID_COLUMN.fullmatch, names)
    ):
        return "named"
    if any(
        _mostly_numbered(column) and _shape(c) == c != ""
        for c, column in zip(cells, columns, strict=False)
    ):
        return "header"
    if any(sum(bool(VALUE.fullmatch(c)) for c in column) > 0.9 * len(column) for column in columns):
        return "header"
    return "data" if cells in body and not any(words) else "unknown"


def _mostly_numbered(column: tuple[str, ...]) -> bool:
    return sum(_shape(cell) != cell for cell in column) > 0.9 * len(column) >= 4


def _shape(cell: str) -> str:
    """u17 and u204 are of one shape, and so are any two hexadecimal ids."""
    return re.sub(r"[0-9a-fA-F]{8}[0-9a-fA-F-]*|\d+", "\0", cell)
