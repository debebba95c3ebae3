"""Delimited text, cleaned into a copy that DuckDB reads strictly and with nothing left to guess."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain, islice
from pathlib import Path

from interference_pipeline.errors import InputError, n_of, preview
from interference_pipeline.inputs import limits
from interference_pipeline.inputs.open import quoting
from interference_pipeline.inputs.open.decoding import TextFile
from interference_pipeline.inputs.open.layout import (
    ADJLIST_ADVICE,
    DATA_VALUE,
    DELIMITERS,
    RULER,
    Layout,
    find_layout,
    split_line,
)
from interference_pipeline.inputs.open.request import FileFormat, Request
from interference_pipeline.inputs.sql import file_list, literal
from interference_pipeline.inputs.table import Part, Table
from interference_pipeline.spec import GraphSource

HEAD_LINES = 20_000
QUOTING_NOTES = {"backslash": "backslash escapes", "none": "quotes taken as plain text"}
QUOTED = r'("(?:[^"\n]|"")*+")'
TOTAL = re.compile(r"(grand |sub ?)?totals?:?|sum|gesamt|summe", re.IGNORECASE)
"""The label of a spreadsheet's row of totals."""
ROW_COUNT = re.compile(r"\(\d+ rows?( affected)?\)|\d+ rows? (in set|selected).*")
"""The last line that a database's client prints, such as "(12 rows)"."""


@FileFormat("text", in_parts=True)
def open_text(file: Path, request: Request, name: str | None = None) -> Table:
    """Open delimited text. If `file` is a conversion of ours, `name` is the original's name."""
    name, text = name or str(file), TextFile(file, request.source.encoding)
    lines, chunks = _head(text)
    if re.match(r"%\s*bip\s", lines[0]):
        raise InputError(
            f"{name}, line 1: this graph is bipartite, and its two sides share numbers. "
            "Give an edge list between units of one kind."
        )
    layout, failures = find_layout(name, lines[:HEAD_LINES], request), list[quoting.QuotingError]()
    header = lines[layout.header_line - 1] if layout.header_line else None
    path = request.copy_path()
    for dialect in quoting.candidate_dialects(layout.delimiter, request.source.quotes):
        if failures:
            lines, chunks = _head(text := TextFile(file, request.source.encoding))
        copy = _CleanCopy(name, path, request, layout, header)
        try:
            copy.write(lines, chunks, dialect)
        except quoting.QuotingError as failure:
            failures.append(failure)
            continue
        table = copy.table(text.encoding)
        if failures:
            note = QUOTING_NOTES[dialect.quotes]
            table.notes.append(f"{note}, as line {failures[0].line:,} shows")
            table.has_loose_quotes = dialect.quotes == "none"
        return table
    raise copy.error(max(failures, key=lambda failure: failure.line))


def _head(text: TextFile) -> tuple[list[str], Iterator[str]]:
    """Return the first lines and the later chunks. The last "line" holds the rest of its chunk."""
    chunks = text.chunks()
    # A last line that has no line end comes as a chunk of its own.
    return (next(chunks, "") + next(chunks, "")).split("\n", HEAD_LINES), chunks


@dataclass
class _CleanCopy:
    """A copy of a text file in standard quoting, less padding and the lines that are not data.

    A line that is dropped stays as a blank one, so that messages name real lines.
    """

    name: str
    path: Path
    request: Request
    layout: Layout
    header: str | None
    """The header's line, which may come again where files were joined end to end."""
    is_empty: bool = True
    dropped: Counter[str] = field(default_factory=Counter)
    """How many lines were dropped, by what the notes call them."""
    commented_rows: list[str] = field(default_factory=list)
    """Comments that would do as rows."""

    def write(self, lines: list[str], chunks: Iterator[str], dialect: quoting.Dialect) -> None:
        """Write the copy from what `_head` gives. Raises `QuotingError` if the dialect is wrong."""
        start, tail = self.layout.skipped, ""
        title_lines = sum(bool(line.strip()) for line in lines[:start]) - bool(self.header)
        self.dropped["title or comment line"] = title_lines
        body = chain(["\n" * start + "\n".join(lines[start:])], chunks)
        with self.path.open("w", encoding="utf-8", newline="\n") as out:
            for chunk in dialect.standardize(body, self.layout.width, self._is_skipped):
                if (text := self._clean(chunk)) and not text.isspace():
                    out.write(tail)
                    tail, self.is_empty = "", False
                tail += text
            out.write(self._without_footer(tail))

    def table(self, encoding: str) -> Table:
        """The table that scans the copy, with notes on how the file was read."""
        layout = self.layout
        columns = ", ".join(f"c{at}: 'VARCHAR'" for at in range(layout.width))
        scan = (
            f"from read_csv({file_list([self.path])}, columns = {{{columns}}}, "
            f"auto_detect = false, header = false, delim = {literal(layout.delimiter)}, "
            "quote = '\"', escape = '\"', new_line = '\\n', strict_mode = true, "
            f"hive_partitioning = false, max_line_size = {4 * limits.LINE_CHARACTERS})"
        )
        part = Part(self.name, scan, self._place, lambda: max(self._row_lines(), default=0))
        delimiter = next(kind for kind, mark in DELIMITERS.items() if mark == layout.delimiter)
        notes = [f"{encoding} text", f"{delimiter}-separated"]
        notes.append(f"header on line {layout.header_line}" if layout.header_line else "no header")
        notes += [f"skipped {n_of(lines, kind)}" for kind, lines in self.dropped.items() if lines]
        names = layout.names or [str(at + 1) for at in range(layout.width)]
        source, scratch, types = self.request.source, self.request.scratch, ["VARCHAR"] * len(names)
        table = Table(self.name, source, names, types, [part], scan, scratch, notes)
        table.has_header, table.delimiter = bool(layout.header_line), layout.delimiter
        table.is_empty, table.read_warnings = self.is_empty, [*layout.warnings]
        if self.commented_rows:
            table.read_warnings.append(
                f"lines such as {min(self.commented_rows).strip()[:80]!r} were skipped as "
                "comments, but look like rows. If they are, set `comments: false`."
            )
        return table

    def error(self, fault: quoting.QuotingError) -> InputError:
        """Word the error for a record that is misquoted or has the wrong number of fields."""
        if fault.hides_rows:
            problem = (
                "a quote opens a field that takes in the next lines, but they look like rows. Set "
                "`quotes: none` if they are rows, or `quotes: double` if they are one field's text."
            )
        elif fault.cells is None:
            problem = (
                'a quote is not closed. Close it, or write it as "". If the file quotes no field, '
                "set `quotes: none`."
            )
        else:
            model = "the header" if self.layout.names else "the first row"
            problem = (
                f"it has {n_of(len(fault.cells), 'field')} ({preview(fault.cells)}), but {model} "
                f"has {self.layout.width}. Mend the line, quote values that hold the delimiter, or "
                "set `delimiter`."
            )
            if isinstance(self.request.source, GraphSource):
                problem += f" {ADJLIST_ADVICE}"
        return InputError(f"{self.name}, line {fault.line:,}: {problem}")

    def _place(self, row: int) -> str:
        return f"line {next(islice(self._row_lines(), row - 1, None), 0):,}"

    def _row_lines(self) -> Iterator[int]:
        """Yield the line that each row starts on. This is slow, and only run to word an error."""
        mark, width = self.layout.delimiter, self.layout.width
        dialect, record, start = quoting.Dialect("double", mark), "", 1
        with self.path.open(encoding="utf-8", newline="\n") as text:
            for number, line in enumerate(text, 1):
                record += line
                if '"' not in record:
                    cells = record[:-1].split(mark) if record != "\n" else []
                elif '"' in line and (fields := dialect.record(record)):
                    cells = fields[0]
                else:
                    continue
                if cells and (len(cells) < width or any(cells[width:])):
                    raise self.error(quoting.QuotingError(start, cells))
                # DuckDB reads a blank line as a row only if rows have a single field.
                if cells or width == 1:
                    yield start
                record, start = "", number + 1

    def _is_skipped(self, line: str) -> bool:
        return line == self.header or bool(self._comment and re.match(self._comment, f"\n{line}\n"))

    def _clean(self, chunk: str) -> str:
        """Clean one chunk. For speed, each step first looks for a character that it needs."""
        mark, text = self.layout.delimiter, "\n" + chunk
        if self.header and f"\n{self.header}\n" in text:
            text = self._drop_lines(f"\n{re.escape(self.header)}(?=\n)", text, "repeated header")
        if self._comment and ("#" in text or "%" in text):
            self.commented_rows += filter(self._is_row, re.findall(self._comment, text)[:100])
            text = self._drop_lines(self._comment, text, "title or comment line")
        if ("-" in text or "=" in text) and ("--" in text or "==" in text):
            text = self._drop_lines(f"\n{RULER}(?=\n)", text, "ruler")
        text = _collapse_spaces(text) if mark == " " else _strip_padding(text, mark)
        if f"\n{mark}" in text:
            text = re.sub(f"\n[{re.escape(mark)}]+(?=\n)", "\n", text)
        return text[1:].replace(quoting.INNER_BREAK, "\n")

    def _without_footer(self, text: str) -> str:
        """Drop a last line that counts the rows, or that totals them and has a blank field."""
        body, _, last = text.rstrip("\n").rpartition("\n")
        cells = split_line(last, self.layout.delimiter)
        values = [cell for cell in cells if cell]
        if ROW_COUNT.fullmatch(last):
            self.dropped["count of rows"] += 1
        elif 0 < len(values) < self.layout.width and TOTAL.fullmatch(values[0]):
            self.dropped[f"{values[0]!r} row"] += 1
        else:
            return text
        return body + "\n"

    @cached_property
    def _comment(self) -> str | None:
        """A regex for a comment line, or None if the source has `comments: false`."""
        mark = re.escape(self.layout.delimiter)
        rest = "[^\n]*" if self.layout.delimiter == " " else f"(?:[#% \t][^\n]*|[^\n{mark}]*)"
        return f"\n[ ]*[#%]{rest}(?=\n)" if self.request.source.comments else None

    def _is_row(self, comment: str) -> bool:
        cells = split_line(comment.strip("\n"), self.layout.delimiter)
        is_note = self.layout.delimiter == " " and cells[0] in ("#", "%")
        has_data = any(map(DATA_VALUE.fullmatch, cells))
        return len(cells) == self.layout.width and has_data and not is_note

    def _drop_lines(self, pattern: str, text: str, kind: str) -> str:
        text, count = re.subn(pattern, "\n", text)
        self.dropped[kind] += count
        return text


def _collapse_spaces(text: str) -> str:
    """Reduce each run of spaces and tabs between fields to one space, and trim the lines."""
    if '"' in text:
        text = re.sub(rf"(?<=[ \t\n])(?:{QUOTED}|[ \t]+)|[ \t]+(?=\n)", r"\1", text)
        if "\t" in text:
            text = re.sub(rf"(?<=[ \t\n]){QUOTED}|\t", lambda match: match[1] or " ", text)
        return text
    text = text.replace("\t", " ")
    while "  " in text:
        text = text.replace("  ", " ")
    return text.replace("\n ", "\n").replace(" \n", "\n")


def _strip_padding(text: str, mark: str) -> str:
    """Remove blanks beside a delimiter, unless they are within quotes."""
    blanks = [blank for blank in " \t\xa0" if blank != mark and blank in text]
    pads = [pad for b in blanks for edge in (mark, "\n") for pad in (edge + b, b + edge)]
    if not any(pad in text for pad in pads):
        return text
    edge, blank = f"[{re.escape(mark)}\n]", f"[{''.join(blanks)}]"
    padding = f"(?<={edge}){blank}++|(?<!{blank}){blank}++(?={edge})"
    if '"' in text:
        return re.sub(f"(?<={edge}){blank}*+{QUOTED}|{padding}", r"\1", text)
    # The usual padding is one space beside each delimiter, which needs no slow regex.
    text = text.replace(f"{mark} ", mark).replace(f" {mark}", mark)
    return re.sub(padding, "", text) if any(pad in text for pad in pads) else text
