"""The delimiter, title and header of delimited text, worked out from its first lines."""

import csv
import re
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass
from typing import Literal, NamedTuple

from interference_pipeline.errors import InputError, some
from interference_pipeline.inputs import limits
from interference_pipeline.inputs.table import plain_name
from interference_pipeline.spec import Source

DELIMITERS = {"tab": "\t", "semicolon": ";", "pipe": "|", "comma": ",", "space": " "}
SAMPLE_LINES, TITLE_ROWS = 500, 20
SURE_COMMENT = re.compile(r"\s*[#%]([#%\s]|$)")
VALUE = re.compile(r"[-+]?[.,]?\d[\d.,:/TZ +-]*([eE][-+]?\d+)?|(?i:true|false)")
DECIMAL_COMMA = re.compile(r"[^,]*|[-+]?[\d.]+,\d+([eE][-+]?\d+)?")
COLUMN_WORD = re.compile(
    r"(source|target|src|dst|dest|destination|from|to|node|vertex|user|member|unit|friend|follower"
    r"|followee|followed|sender|receiver|recipient|account|customer|person|ego|alter|id|uid|name"
    r"|cluster|date|day)(node|user|member|id|name|s|[ab12])*"
)
ID_COLUMN = re.compile(r"(unit|user|member|account|customer|node)id")


class Row(NamedTuple):
    line: int
    cells: list[str]


@dataclass(frozen=True)
class Layout:
    delimiter: str
    width: int
    names: list[str] | None
    skipped: int
    """The lines above the first row of data, the header among them."""
    header_line: int | None


def find_layout(
    name: str, lines: list[str], source: Source, wanted: Collection[str], *, one_column: bool
) -> Layout:
    """`wanted` are the column names the caller expects. A list of ids may have `one_column`."""
    numbered = [
        (number, line)
        for number, line in enumerate(lines, 1)
        if number > source.skip_lines
        and line.strip(" \t,;|")
        and not (source.comments and SURE_COMMENT.match(line))
        and not re.match(r'"?sep=.\W*$', line)
    ][:SAMPLE_LINES]
    if not numbered:
        raise InputError(f"{name}: it has no rows. Check the export that wrote it.")
    texts = [line for _, line in numbered]
    delimiter = DELIMITERS[source.delimiter or _find_delimiter(name, texts, one_column)]
    rows = [Row(number, split(line, delimiter)) for number, line in numbered]
    if source.comments:
        rows = [r for r in rows if not _is_comment(r.cells, delimiter)] or rows
    width = Counter(len(row.cells) for row in reversed(rows)).most_common(1)[0][0]
    if width > limits.COLUMNS:
        raise InputError(f"{name}: it has {width:,} columns. Keep at most {limits.COLUMNS:,}.")
    names = {plain_name(column) for column in wanted if not column.isdigit()}
    first, has_header = _find_first_row(name, rows, width, names, source.header)
    if has_header:
        cells = [cell.strip() for cell in first.cells]
        return Layout(delimiter, len(cells), cells, first.line, first.line)
    return Layout(delimiter, len(first.cells), None, first.line - 1, None)


def split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = line.replace("\t", " ").strip()
    if '"' not in line or len(line) > csv.field_size_limit():
        return [cell.strip(" ") for cell in line.split(delimiter) if cell or delimiter != " "]
    return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))


def _is_comment(cells: list[str], delimiter: str) -> bool:
    """`#tag,bo` is a row with a hashtag for an id; `#note` is a comment."""
    return cells[0].startswith(("#", "%")) and (len(cells) == 1 or delimiter == " ")


def _find_delimiter(name: str, lines: list[str], one_column: bool) -> str:
    cells = {kind: [split(line, mark) for line in lines] for kind, mark in DELIMITERS.items()}
    present = {kind: sum(len(row) > 1 for row in rows) for kind, rows in cells.items()}
    spaced = present.pop("space")
    if one_column:
        spaced = 0
    for kind, rows in (*present.items(), ("space", spaced)):
        only_decimals = all(DECIMAL_COMMA.fullmatch(c) for row in cells[kind][-50:] for c in row)
        if kind != "comma" and rows >= present["comma"] and only_decimals:
            present["comma"] = 0
    most = max(present.values())
    tied = [kind for kind, rows in present.items() if rows == most]
    if 2 * most < len(lines):
        return "space" if spaced else tied[0] if most and not one_column else "comma"
    even = [kind for kind in DELIMITERS if len({len(row) for row in cells[kind]}) == 1]
    if tied[0] == "tab":
        return "space" if "space" in even and "tab" not in even and spaced else "tab"
    if len(tied) > 1 and len(tied := [kind for kind in tied if kind in even] or tied) > 1:
        raise InputError(
            f"{name}: {lines[0][:80]!r} could be split by {' or by '.join(tied)}. "
            f"Set `delimiter: {tied[-1]}` or `delimiter: {tied[0]}`."
        )
    return tied[0]


def _find_first_row(
    name: str, rows: list[Row], width: int, wanted: set[str], header: bool | None
) -> tuple[Row, bool]:
    """The header or else the first row of data, and which of the two it is."""
    if header is False:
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
    if header or kind == "header":
        return rows[at], True
    if kind == "unknown":
        raise InputError(
            f"{name}, line {rows[at].line}: {some(rows[at].cells)} could be column names or data. "
            "Set `header: true` or `header: false`."
        )
    # With no header to end it, a title is a lone cell that is set off by a blank line.
    if at and not (len(rows[at - 1].cells) == 1 and rows[at].line > rows[at - 1].line + 1):
        if len(rows[0].cells) != width:
            raise InputError(
                f"{name}, line {rows[0].line}: it has {len(rows[0].cells)} fields, but line "
                f"{rows[at].line} has {width}. Mend it, or if it is a title, set "
                f"`skip_lines: {rows[at].line - 1}`."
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
