"""The delimiter of a text, and its first rows split by it."""

import re
from collections.abc import Iterator
from functools import cache
from itertools import islice
from typing import NamedTuple

from interference_pipeline.errors import InputError
from interference_pipeline.inputs.formats.quoting import Dialect
from interference_pipeline.spec import Source

DELIMITERS = {"tab": "\t", "semicolon": ";", "pipe": "|", "comma": ",", "space": " "}
SAMPLE_LINES, RECORD_LINES = 500, 200
SURE_COMMENT = re.compile(r"\s*[#%]([#%\s]|$)")
DECIMAL_COMMA = re.compile(r"[^,]*|[-+]?[\d.]+,\d+([eE][-+]?\d+)?")
RULER = r"(?=[^\n]*(?:--|==))[-=+|:,; \t]++"
ANY_QUOTED = re.compile(
    r'(?s)(?<![^\n,;|\t ])"(?:(?:[^"]++|"")*+|(?:[^"\\]++|\\.)*+)"(?![^\n,;|\t ])'
)


class Row(NamedTuple):
    line: int
    cells: list[str]
    last_line: int


def first_rows(
    name: str, lines: list[str], source: Source, *, one_column: bool
) -> tuple[str, list[Row]]:
    """The delimiter, and the rows less comments. A title or a header may be among them."""
    if not (sample := _sample(lines, source)):
        raise InputError(f"{name}: it has no rows. Check the export that wrote it.")
    kind = source.delimiter or _find_delimiter(name, _unquoted(lines, sample, source), one_column)
    delimiter = DELIMITERS[kind]
    rows = list(_rows(lines, sample, delimiter, source))
    if source.comments:
        rows = [r for r in rows if not _is_comment(r.cells, delimiter)] or rows
    return delimiter, rows


def split(line: str, delimiter: str) -> list[str]:
    """In whichever dialect fits the line."""
    if '"' not in line:
        line = line.replace("\t", " ") if delimiter == " " else line
        return [cell.strip(" ") for cell in line.split(delimiter) if cell or delimiter != " "]
    return next(found[0] for d in _dialects(delimiter) if (found := d.record(line + "\n")))


@cache
def _dialects(delimiter: str) -> list[Dialect]:
    return [
        Dialect("double", delimiter),
        Dialect("backslash", delimiter),
        Dialect("none", delimiter),
    ]


def _sample(lines: list[str], source: Source) -> list[int]:
    """The numbers of the first lines that may be rows."""
    numbers = (
        number
        for number, line in enumerate(lines, 1)
        if number > source.skip_lines
        and line.strip(" \t,;|")
        and not (source.comments and SURE_COMMENT.match(line))
        and not re.match(rf'"?sep=.\W*$|{RULER}$', line)
    )
    return list(islice(numbers, SAMPLE_LINES))


def _unquoted(lines: list[str], sample: list[int], source: Source) -> list[str]:
    """The sample with a letter for each quoted field, whose text says nothing of the delimiter."""
    text = "\n".join(lines[number - 1] for number in sample)
    return (text if source.quotes == "none" else ANY_QUOTED.sub("x", text)).split("\n")


def _rows(lines: list[str], sample: list[int], delimiter: str, source: Source) -> Iterator[Row]:
    known = [d for d in _dialects(delimiter) if source.quotes in (None, d.quotes)]
    quoting, last = [d for d in known if d.quotes != "none"] or known, 0
    for number in sample:
        if number <= last:
            continue
        line, last = lines[number - 1], number
        cells = split(line, delimiter)
        for length in (1, RECORD_LINES) if '"' in line else ():
            text = "\n".join(lines[number - 1 : number - 1 + length]) + "\n"
            if found := next(filter(None, (d.record(text) for d in quoting)), None):
                cells, last = found[0], number + text.count("\n", 0, found[1]) - 1
                break
        yield Row(number, cells, last)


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
