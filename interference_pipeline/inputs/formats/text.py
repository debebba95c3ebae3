"""Delimited text, tidied into a copy that DuckDB reads strictly and with nothing left to guess.

The copy keeps every line in its place, blank if it is not data, so that messages name real lines.
"""

import csv
import re
import tempfile
from collections import Counter
from collections.abc import Iterator
from functools import partial
from itertools import chain, islice
from pathlib import Path

from interference_pipeline.errors import InputError, count, some
from interference_pipeline.inputs import limits
from interference_pipeline.inputs.formats.base import FileFormat, Request
from interference_pipeline.inputs.formats.decoding import TextFile
from interference_pipeline.inputs.formats.layout import DELIMITERS, Layout, find_layout
from interference_pipeline.inputs.sql import file_list, literal
from interference_pipeline.inputs.table import Part, Table

HEAD_LINES = 20_000
QUOTED = r'("[^"]*")'


def open_text(file: Path, request: Request, name: str | None = None) -> Table:
    source, scratch = request.source, request.scratch
    name, text = name or str(file), TextFile(file, source.encoding)
    chunks = text.chunks()
    lines = next(chunks, "").split("\n", HEAD_LINES)
    if re.match(r"%\s*bip\s", lines[0]):
        raise InputError(
            f"{name}, line 1: this graph is bipartite, and its two sides share numbers. "
            "Give an edge list between units of one kind."
        )
    layout = find_layout(
        name, lines[:HEAD_LINES], source, request.wanted, one_column=request.one_column
    )
    header = lines[layout.header_line - 1] if layout.header_line else None
    above = sum(bool(line.strip()) for line in lines[: layout.skipped]) - bool(header)
    dropped = Counter({"title or comment line": above})
    with tempfile.NamedTemporaryFile("w", encoding="utf-8", dir=scratch, delete=False) as copy:
        copy.write("\n" * layout.skipped)
        for chunk in chain(["\n".join(lines[layout.skipped :])], chunks):
            copy.write(_tidied(chunk, layout, header, source.comments, dropped))
    part = _part(name, Path(copy.name), layout)
    spacing = next(kind for kind, mark in DELIMITERS.items() if mark == layout.delimiter)
    notes = [
        f"{text.encoding} text",
        f"{spacing}-separated",
        f"header on line {layout.header_line}" if header else "no header",
        *(f"skipped {count(lines, kind)}" for kind, lines in dropped.items() if lines),
    ]
    names = layout.names or [str(at + 1) for at in range(layout.width)]
    types = ["VARCHAR"] * layout.width
    return Table(
        name,
        source,
        names,
        types,
        [part],
        part.scan,
        scratch,
        notes,
        bool(header),
        layout.delimiter,
    )


def _tidied(
    chunk: str, layout: Layout, header: str | None, comments: bool, dropped: Counter[str]
) -> str:
    """Each step first looks for a character that it needs, which a clean file does not have."""
    mark, text = layout.delimiter, "\n" + chunk
    if header and f"\n{header}\n" in text:
        text, repeats = re.subn(f"\n{re.escape(header)}(?=\n)", "\n", text)
        dropped["repeated header"] += repeats
    if comments and ("#" in text or "%" in text):
        rest = "[^\n]*" if mark == " " else f"(?:[#% \t][^\n]*|[^\n{re.escape(mark)}]*)"
        text, found = re.subn(f"\n[ ]*[#%]{rest}(?=\n)", "\n", text)
        dropped["title or comment line"] += found
    text = _single_spaced(text) if mark == " " else _unpadded(text, mark)
    if f"\n{mark}" in text:
        text = re.sub(f"\n[{re.escape(mark)}]+(?=\n)", "\n", text)
    return text[1:]


def _single_spaced(text: str) -> str:
    if '"' in text:
        text = re.sub(QUOTED + r"|(?<=\s)[ \t]+|[ \t]+(?=\n)", r"\1", text)
        return re.sub('\t(?=(?:[^"\n]*"[^"\n]*")*[^"\n]*\n)', " ", text)
    text = text.replace("\t", " ")
    while "  " in text:
        text = text.replace("  ", " ")
    return text.replace("\n ", "\n").replace(" \n", "\n")


def _unpadded(text: str, mark: str) -> str:
    """Blanks beside a delimiter are padding, unless they are within quotes."""
    blanks = [blank for blank in " \t\xa0" if blank != mark and blank in text]
    pads = [(pad, edge) for b in blanks for edge in (mark, "\n") for pad in (edge + b, b + edge)]
    if '"' in text and any(pad in text for pad, _ in pads):
        edge, blank = f"[{re.escape(mark)}\n]", f"[{''.join(blanks)}]"
        return re.sub(f"{QUOTED}|(?<={edge}){blank}+|(?<!{blank}){blank}+(?={edge})", r"\1", text)
    while present := [(pad, edge) for pad, edge in pads if pad in text]:
        for pad, edge in present:
            text = text.replace(pad, edge)
    return text


def _part(name: str, copy: Path, layout: Layout) -> Part:
    columns = ", ".join(f"c{at}: 'VARCHAR'" for at in range(layout.width))
    scan = (
        f"from read_csv({file_list([copy])}, columns = {{{columns}}}, auto_detect = false, "
        f"header = false, delim = {literal(layout.delimiter)}, quote = '\"', escape = '\"', "
        "new_line = '\\n', strict_mode = true, hive_partitioning = false, "
        f"max_line_size = {4 * limits.LINE_CHARACTERS})"
    )
    rows = partial(_row_lines, name, copy, layout)

    def place(row: int) -> str:
        return f"line {next(islice(rows(), row - 1, None), 0):,}"

    def find_fault() -> None:
        max(rows(), default=0)

    return Part(name, scan, place, find_fault)


def _row_lines(name: str, copy: Path, layout: Layout) -> Iterator[int]:
    """The line that each row starts on. Slow, and so only run to word an error."""
    with copy.open(encoding="utf-8", newline="\n") as text:
        reader, line = csv.reader(text, delimiter=layout.delimiter, strict=True), 1
        try:
            for cells in reader:
                if cells and (len(cells) < layout.width or any(cells[layout.width :])):
                    model = "the header" if layout.names else "the first row"
                    raise InputError(
                        f"{name}, line {line:,}: it has {count(len(cells), 'field')} "
                        f"({some(cells)}), but {model} has {layout.width}. Mend the line, quote "
                        "values that hold the delimiter, or set `delimiter`."
                    )
                # DuckDB reads a blank line as a row only if rows have a single field.
                if cells or layout.width == 1:
                    yield line
                line = reader.line_num + 1
        except csv.Error:
            raise InputError(
                f'{name}, line {line:,}: a quote is not closed. Close it, or write it as "".'
            ) from None


FORMAT = FileFormat(open_text, in_parts=True)
