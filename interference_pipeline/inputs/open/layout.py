"""The delimiter, title and header of delimited text, worked out from its first lines."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import islice, zip_longest
from typing import Literal, NamedTuple, get_args

from interference_pipeline.choices import Quotes
from interference_pipeline.errors import InputError, preview
from interference_pipeline.inputs import limits
from interference_pipeline.inputs.open.quoting import Dialect
from interference_pipeline.inputs.open.request import Request
from interference_pipeline.inputs.table import name_key
from interference_pipeline.spec import GraphSource, Source

TITLE_ROWS = 20
"""The header is looked for among so many rows, since a title may come above it."""
DATA_VALUE = re.compile(r"[-+]?[.,]?\d[\d.,:/TZ +-]*([eE][-+]?\d+)?|(?i:true|false)")
"""A cell that is data rather than a name: a number, a date or a boolean."""
COLUMN_WORD = re.compile(
    r"(source|target|src|dst|dest|destination|from|to|node|vertex|user|member|unit|friend|follower"
    r"|followee|followed|sender|receiver|recipient|account|customer|person|ego|alter|id|uid|name"
    r"|cluster|date|day)(node|user|member|id|name|s|[ab12])*"
)
"""The words, as `name_key` spells them, that columns are commonly called by."""
ID_COLUMN = re.compile(r"(unit|user|member|account|customer|node)id")
ADJLIST_ADVICE = "If each line has a unit and all its neighbours, set `format: adjlist`."
DELIMITERS = {"tab": "\t", "semicolon": ";", "pipe": "|", "comma": ",", "space": " "}
SAMPLE_LINES, RECORD_LINES = 500, 200
SURE_COMMENT = re.compile(r"\s*[#%]([#%\s]|$)")
DECIMAL_COMMA = re.compile(r"[^,]*|[-+]?[\d.]+,\d+([eE][-+]?\d+)?")
RULER = r"(?=[^\n]*(?:--|==))[-=+|:,; \t]++"
"""A regex for a line of dashes, such as psql and Markdown put below a header."""
ANY_QUOTED = re.compile(
    r'(?s)(?<![^\n,;|\t ])"(?:(?:[^"]++|"")*+|(?:[^"\\]++|\\.)*+)"(?![^\n,;|\t ])'
)
_RowKind = Literal["named", "header", "data", "unknown"]


class Row(NamedTuple):
    """One record, with the numbers of its first and last lines."""

    line: int
    cells: list[str]
    last_line: int


@dataclass(frozen=True)
class Layout:
    """Where a text file's table starts, and how its fields are separated."""

    delimiter: str
    width: int
    skipped: int
    """The number of lines above the first row of data, the header among them."""
    names: list[str] | None = None
    header_line: int | None = None
    warnings: Sequence[str] = ()


def find_layout(name: str, lines: list[str], request: Request) -> Layout:
    """Work out the delimiter, the title and the header from a file's first lines."""
    source = request.source
    delimiter, rows = _first_rows(name, lines, source, request.one_column)
    width = Counter(len(row.cells) for row in reversed(rows)).most_common(1)[0][0]
    limits.check_columns(name, max(width, len(rows[0].cells)))
    first, warnings = rows[0], list[str]()
    if source.header is not False and _has_row_names(rows, lines, width):
        return Layout(delimiter, width, first.last_line, ["", *first.cells], first.line)
    if source.header is None and width > 1 and first.cells == [str(at) for at in range(width)]:
        has_header, warnings = _check_pandas_header(rows, lines, delimiter)
    elif source.header is None and (
        _is_underlined(first, lines, width) or _is_pandas_index_header(rows, width)
    ):
        has_header = True
    else:
        keys = {name_key(column) for column in request.wanted if not column.isdigit()}
        first, has_header = _find_first_row(name, rows, width, keys, source)
    if has_header:
        cells = [cell.strip() for cell in first.cells]
        return Layout(delimiter, len(cells), first.last_line, cells, first.line)
    return Layout(delimiter, len(first.cells), first.line - 1, warnings=warnings)


def _has_row_names(rows: list[Row], lines: list[str], width: int) -> bool:
    """Whether rows start with a name that has no header, as R's `write.table` writes them."""
    header, body = rows[0], rows[1:]
    is_quoted = all(lines[row.line - 1].startswith('"') for row in rows)
    if not body or len(header.cells) != width - 1:
        return False
    if any(map(DATA_VALUE.fullmatch, header.cells)) and not is_quoted:
        return False
    if any(len(row.cells) != width for row in body) or not any(row.cells[-1] for row in body):
        return False
    if body[0].line > header.last_line + 1:
        return False
    names = [row.cells[0] for row in body]
    is_counter = len(body) >= 5 and width > 2 and names == [str(at + 1) for at in range(len(body))]
    is_numbered = len(set(names)) == len(names) and all(map(str.isdecimal, names))
    is_default = header.cells == [f"V{at}" for at in range(1, width)]
    return is_counter or (is_numbered and (is_quoted or is_default))


def _check_pandas_header(
    rows: list[Row], lines: list[str], delimiter: str
) -> tuple[bool, list[str]]:
    """Return whether a first line of 0,1 is pandas' header for unnamed columns, and any warning.

    That line is also many a graph's first edge.
    """
    ids = {cell for line in lines[rows[0].line :] for cell in split_line(line, delimiter)[:2]}
    if len(rows) < 10 or "0" in ids:
        return False, []
    if not ids & {"1", "2"}:
        return True, []
    warning = (
        f"its first line ({preview(rows[0].cells)}) was read as data, but may be pandas' header. "
        "Set `header: true` if it is, or `header: false`."
    )
    return False, [warning] if delimiter != " " else []


def _is_pandas_index_header(rows: list[Row], width: int) -> bool:
    """Whether the first row is pandas' `,0,1`, above an index and unnamed columns.

    The index may have gaps, where a filter dropped rows.
    """
    (blank, *labels), index = rows[0].cells, [row.cells[0] for row in rows[1:]]
    if blank or len(labels) != width - 1 or not (labels and index and all(index)):
        return False
    if labels == [str(at) for at in range(len(labels))]:
        return True
    # Some columns were dropped too, as in `,0,2`. Then only an index that never repeats shows it.
    is_index = len(set(index)) == len(index) >= max(10, 2 * width)
    return is_index and all(re.fullmatch(r"\d", label) for label in labels)


def _is_underlined(first: Row, lines: list[str], width: int) -> bool:
    """Whether a ruler follows the row with dashes for each column, as in psql and Markdown."""
    next_line = "".join(lines[first.last_line : first.last_line + 1])
    dashes = len(re.findall("[-=]+", next_line)) if re.fullmatch(RULER, next_line) else 0
    return len(first.cells) == width and dashes == sum(map(bool, first.cells)) > 1


def _find_first_row(
    name: str, rows: list[Row], width: int, keys: set[str], source: Source
) -> tuple[Row, bool]:
    """Return the header or else the first row of data, and whether it is a header."""
    if source.header is False:
        return rows[0], False
    candidates: list[tuple[int, _RowKind]] = []
    for at, row in enumerate(rows[:TITLE_ROWS]):
        body = [later.cells for later in rows[at + 1 :] if len(later.cells) == width]
        kind = _classify_row(row.cells, body, keys)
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
            lists = f" {ADJLIST_ADVICE}" if isinstance(source, GraphSource) else ""
            raise InputError(
                f"{name}, line {rows[0].line}: it has {len(rows[0].cells)} fields, but line "
                f"{rows[at].line} has {width}. Mend it, or if it is a title, set "
                f"`skip_lines: {rows[at].line - 1}`.{lists}"
            )
        at = 0
    return rows[at], False


def _classify_row(cells: list[str], body: list[list[str]], keys: set[str]) -> _RowKind:
    """Judge a row by the rows below: `named` if words show a header, `header` if its look does."""
    names = [name_key(cell) for cell in cells]
    if keys and 2 * len(keys & set(names)) > len(keys):
        return "named"
    columns = list(zip(*body, strict=True))
    if not cells[0] and columns and all(cells[1:]) and columns[0][:3] == ("0", "1", "2"):
        return "named"
    values = [cell for cell in cells if cell]
    if any(DATA_VALUE.fullmatch(cell) for cell in values):
        return "data"
    # A header that comes back whole is that of files joined end to end.
    body_values = {cell for row in body if row != cells for cell in row}
    shapes = {_shape(cell) for cell in body_values if _shape(cell) != cell}
    if any(cell in body_values or _shape(cell) in shapes for cell in values):
        return "data"
    words = [COLUMN_WORD.fullmatch(word) for word in names if word]
    names_an_id = any(map(ID_COLUMN.fullmatch, names))
    if names_an_id or sum(map(bool, words)) >= (2 if len(values) > 1 else 1):
        return "named"
    for cell, column in zip_longest(cells[: len(columns)], columns, fillvalue=""):
        is_numbered = sum(_shape(value) != value for value in column) > 0.9 * len(column) >= 4
        is_numeric = sum(bool(DATA_VALUE.fullmatch(value)) for value in column) > 0.9 * len(column)
        if is_numeric or (is_numbered and _shape(cell) == cell != ""):
            return "header"
    return "data" if cells in body and not any(words) else "unknown"


def _shape(cell: str) -> str:
    """Mask a cell's numbers: u17 and u204 have one shape, and so have any two hexadecimal ids."""
    return re.sub(r"[0-9a-fA-F]{8}[0-9a-fA-F-]*|\d+", "\0", cell)


def _first_rows(
    name: str, lines: list[str], source: Source, one_column: bool
) -> tuple[str, list[Row]]:
    """Return the delimiter, and the first rows less comments. A title may be among them."""
    candidates = (
        number
        for number, line in enumerate(lines, 1)
        if number > source.skip_lines
        and line.strip(" \t,;|")
        and not (source.comments and SURE_COMMENT.match(line))
        and not re.match(rf'"?sep=.\W*$|{RULER}$', line)
    )
    if not (sample := list(islice(candidates, SAMPLE_LINES))):
        raise InputError(f"{name}: it has no rows. Check the export that wrote it.")
    text = "\n".join(lines[number - 1] for number in sample)
    # A quoted field's text says nothing of the delimiter, so a letter stands in for it.
    text = text if source.quotes == "none" else ANY_QUOTED.sub("x", text)
    mark = DELIMITERS[source.delimiter or _find_delimiter(name, text.split("\n"), one_column)]
    rows = list(_split_rows(lines, sample, mark, source))
    return mark, [row for row in rows if not (source.comments and _is_comment(row, mark))] or rows


def _is_comment(row: Row, delimiter: str) -> bool:
    """`#tag,bo` is a row with a hashtag for an id; `#note` is a comment."""
    return row.cells[0].startswith(("#", "%")) and (len(row.cells) == 1 or delimiter == " ")


def split_line(line: str, delimiter: str) -> list[str]:
    """Split one line into fields, in whichever dialect fits it."""
    if '"' not in line:
        line = line.replace("\t", " ") if delimiter == " " else line
        return [cell.strip(" ") for cell in line.split(delimiter) if cell or delimiter != " "]
    return next(record[0] for d in _dialects(delimiter) if (record := d.record(line + "\n")))


@cache
def _dialects(delimiter: str) -> list[Dialect]:
    return [Dialect(quotes, delimiter) for quotes in get_args(Quotes)]


def _split_rows(
    lines: list[str], sample: list[int], delimiter: str, source: Source
) -> Iterator[Row]:
    """Split the sampled lines into records. A quoted field may run over several lines."""
    dialects = [d for d in _dialects(delimiter) if source.quotes in (None, d.quotes)]
    dialects, last = [d for d in dialects if d.quotes != "none"] or dialects, 0
    for number in sample:
        if number <= last:
            continue
        line, last = lines[number - 1], number
        cells = split_line(line, delimiter)
        for length in (1, RECORD_LINES) if '"' in line else ():
            text = "\n".join(lines[number - 1 : number - 1 + length]) + "\n"
            if record := next(filter(None, (d.record(text) for d in dialects)), None):
                cells, last = record[0], number + text.count("\n", 0, record[1]) - 1
                break
        yield Row(number, cells, last)


def _find_delimiter(name: str, lines: list[str], one_column: bool) -> str:
    """Name the delimiter that splits most lines, or ask if two would do."""
    cells = {key: [split_line(line, mark) for line in lines] for key, mark in DELIMITERS.items()}
    split_rows = {key: sum(len(row) > 1 for row in rows) for key, rows in cells.items()}
    spaced_rows = split_rows.pop("space")
    if one_column:
        spaced_rows = 0
    for key, rows in (*split_rows.items(), ("space", spaced_rows)):
        only_decimals = all(DECIMAL_COMMA.fullmatch(c) for row in cells[key][-50:] for c in row)
        if key != "comma" and rows >= split_rows["comma"] and only_decimals:
            split_rows["comma"] = 0
    most = max(split_rows.values())
    best = [key for key, rows in split_rows.items() if rows == most]
    if 2 * most < len(lines):
        return "space" if spaced_rows else best[0] if most and not one_column else "comma"
    one_width = [key for key in DELIMITERS if len({len(row) for row in cells[key]}) == 1]
    if best[0] == "tab":
        return "space" if "space" in one_width and "tab" not in one_width and spaced_rows else "tab"
    if len(best) > 1 and len(best := [key for key in best if key in one_width] or best) > 1:
        raise InputError(
            f"{name}: {lines[0][:80]!r} could be split by {' or by '.join(best)}. "
            f"Set `delimiter: {best[-1]}` or `delimiter: {best[0]}`."
        )
    return best[0]
