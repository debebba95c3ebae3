"""Delimited text, tidied into a copy that DuckDB reads strictly and with nothing left to guess.

The copy keeps every line in its place, blank if it is not data, so that messages name real lines.
"""

import re
from collections.abc import Iterator
from functools import partial
from itertools import chain, islice
from pathlib import Path

from interference_pipeline.errors import InputError, n_of, preview
from interference_pipeline.inputs import limits
from interference_pipeline.inputs.formats.base import FileFormat, Request
from interference_pipeline.inputs.formats.decoding import TextFile
from interference_pipeline.inputs.formats.delimiting import DELIMITERS
from interference_pipeline.inputs.formats.layout import (
    IF_ADJACENCY_LISTS,
    Layout,
    find_layout,
)
from interference_pipeline.inputs.formats.quoting import Dialect, Misquoted, dialects
from interference_pipeline.inputs.formats.tidying import Tidier
from interference_pipeline.inputs.sql import file_list, literal
from interference_pipeline.inputs.table import Part, Table
from interference_pipeline.spec import GraphSource

HEAD_LINES = 20_000
QUOTING = {"backslash": "backslash escapes", "none": "quotes taken as plain text"}


def open_text(file: Path, request: Request, name: str | None = None) -> Table:
    name, source = name or str(file), request.source
    text = TextFile(file, source.encoding)
    lines, chunks = _head(text)
    if re.match(r"%\s*bip\s", lines[0]):
        raise InputError(
            f"{name}, line 1: this graph is bipartite, and its two sides share numbers. "
            "Give an edge list between units of one kind."
        )
    layout = find_layout(
        name, lines[:HEAD_LINES], source, request.wanted, one_column=request.one_column
    )
    header = lines[layout.header_line - 1] if layout.header_line else None
    copy, failures = request.place_for_copy(), list[Misquoted]()
    for dialect in dialects(layout.delimiter, source.quotes):
        if failures:
            text = TextFile(file, source.encoding)
            lines, chunks = _head(text)
        tidier = Tidier(layout, header, source.comments)
        above = sum(bool(line.strip()) for line in lines[: layout.skipped]) - bool(header)
        tidier.dropped["title or comment line"] = above
        body = chain(["\n" * layout.skipped + "\n".join(lines[layout.skipped :])], chunks)
        try:
            is_empty = not _write_copy(copy, body, dialect, tidier)
        except Misquoted as failure:
            failures.append(failure)
        else:
            table = _table(name, copy, request, tidier, text.encoding)
            table.is_empty = is_empty
            if failures:
                table.notes.append(f"{QUOTING[dialect.quotes]}, as line {failures[0].line:,} shows")
                table.has_loose_quotes = dialect.quotes == "none"
            return table
    raise _refusal(name, max(failures, key=lambda failure: failure.line), layout, request)


def _head(text: TextFile) -> tuple[list[str], Iterator[str]]:
    """The first lines, the last entry holding any more of their chunk, and the later chunks."""
    chunks = text.chunks()
    # A last line that has no line end comes as a chunk of its own.
    return (next(chunks, "") + next(chunks, "")).split("\n", HEAD_LINES), chunks


def _write_copy(copy: Path, body: Iterator[str], dialect: Dialect, tidier: Tidier) -> bool:
    """Whether it has any row."""
    with copy.open("w", encoding="utf-8", newline="\n") as out:
        last, has_rows = "", False
        for chunk in dialect.standardized(body, tidier.layout.width, tidier.is_skipped):
            tidy = tidier.tidied(chunk)
            if tidy and not tidy.isspace():
                out.write(last)
                last, has_rows = "", True
            last += tidy
        out.write(tidier.without_footer(last))
    return has_rows


def _table(name: str, copy: Path, request: Request, tidier: Tidier, encoding: str) -> Table:
    layout = tidier.layout
    part = _part(name, copy, layout, request)
    spacing = next(kind for kind, mark in DELIMITERS.items() if mark == layout.delimiter)
    notes = [
        f"{encoding} text",
        f"{spacing}-separated",
        f"header on line {layout.header_line}" if layout.header_line else "no header",
        *(f"skipped {n_of(lines, kind)}" for kind, lines in tidier.dropped.items() if lines),
    ]
    doubts = list(layout.doubts)
    if tidier.commented_rows:
        doubts.append(
            f"lines such as {min(tidier.commented_rows).strip()[:80]!r} were skipped as comments, "
            "but look like rows. If they are, set `comments: false`."
        )
    return Table(
        name,
        request.source,
        layout.names or [str(at + 1) for at in range(layout.width)],
        ["VARCHAR"] * layout.width,
        [part],
        part.scan,
        request.scratch,
        notes,
        has_header=bool(layout.header_line),
        delimiter=layout.delimiter,
        doubts=doubts,
    )


def _part(name: str, copy: Path, layout: Layout, request: Request) -> Part:
    columns = ", ".join(f"c{at}: 'VARCHAR'" for at in range(layout.width))
    scan = (
        f"from read_csv({file_list([copy])}, columns = {{{columns}}}, auto_detect = false, "
        f"header = false, delim = {literal(layout.delimiter)}, quote = '\"', escape = '\"', "
        "new_line = '\\n', strict_mode = true, hive_partitioning = false, "
        f"max_line_size = {4 * limits.LINE_CHARACTERS})"
    )
    rows = partial(_row_lines, name, copy, layout, request)

    def place(row: int) -> str:
        return f"line {next(islice(rows(), row - 1, None), 0):,}"

    def find_fault() -> None:
        max(rows(), default=0)

    return Part(name, scan, place, find_fault)


def _row_lines(name: str, copy: Path, layout: Layout, request: Request) -> Iterator[int]:
    """The line that each row starts on. Slow, and so only run to word an error."""
    standard, record, start = Dialect("double", layout.delimiter), "", 1
    with copy.open(encoding="utf-8", newline="\n") as text:
        for number, line in enumerate(text, 1):
            record += line
            if '"' not in record:
                cells = record[:-1].split(layout.delimiter) if record != "\n" else []
            elif '"' in line and (found := standard.record(record)):
                cells = found[0]
            else:
                continue
            if cells and (len(cells) < layout.width or any(cells[layout.width :])):
                raise _refusal(name, Misquoted(start, cells), layout, request)
            # DuckDB reads a blank line as a row only if rows have a single field.
            if cells or layout.width == 1:
                yield start
            record, start = "", number + 1


def _refusal(name: str, fault: Misquoted, layout: Layout, request: Request) -> InputError:
    if fault.hides_rows:
        problem = (
            "a quote opens a field that takes in the next lines, but they look like rows. Set "
            "`quotes: none` if they are rows, or `quotes: double` if they are one field's text."
        )
    elif fault.cells is None:
        problem = (
            'a quote is not closed. Close it, or write it as "". If the file quotes no field, set '
            "`quotes: none`."
        )
    else:
        model = "the header" if layout.names else "the first row"
        problem = (
            f"it has {n_of(len(fault.cells), 'field')} ({preview(fault.cells)}), but {model} has "
            f"{layout.width}. Mend the line, quote values that hold the delimiter, or set "
            "`delimiter`."
        )
        if isinstance(request.source, GraphSource):
            problem += f" {IF_ADJACENCY_LISTS}"
    return InputError(f"{name}, line {fault.line:,}: {problem}")


FORMAT = FileFormat(open_text, in_parts=True)
