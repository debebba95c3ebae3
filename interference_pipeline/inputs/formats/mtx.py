"""Matrix Market coordinate files, as a table of source, target and any weight."""

from pathlib import Path

from interference_pipeline.errors import InputError
from interference_pipeline.inputs import limits
from interference_pipeline.inputs.columns.ids import numbered
from interference_pipeline.inputs.columns.numbers import whole_numbers
from interference_pipeline.inputs.formats.base import FileFormat, Request
from interference_pipeline.inputs.formats.decoding import TextFile
from interference_pipeline.inputs.formats.text import open_text
from interference_pipeline.inputs.table import Table


def open_matrix_market(file: Path, request: Request) -> Table:
    """Read as text: SciPy refuses the many files whose banner is missing or has a single %."""
    source = request.source
    head = next(TextFile(file, source.encoding).chunks(), "")
    number, line = _first_content(head.split("\n", 10_000))
    sizes = whole_numbers(line)
    if len(sizes) != 3 or sizes[0] != sizes[1]:
        raise InputError(
            f"{file}, line {number}: expected the rows, columns and entries of a square coordinate "
            f"matrix, not {line[:80]!r}. If this is a plain edge list, set `format: text`."
        )
    units, _, entries = sizes
    limits.check_claimed_units(str(file), units, file.stat().st_size)
    as_text = {"skip_lines": number, "header": False, "delimiter": "space"}
    table = open_text(file, Request(source.model_copy(update=as_text), request.scratch))
    stray = " or ".join(
        (
            f"not coalesce(try_cast({c} as bigint) between 1 and {units} and try_cast({c} as "
            f"bigint)::varchar = {c}, false)"
        )
        for c in ("c0", "c1")
    )
    found = table.run(f"select count(*) as n, count(*) filter ({stray}) as stray from input")
    if found["stray"][0].as_py():
        place = table.first(stray, table.data_columns[0])[0]
        raise InputError(
            f"{place}: an index is not a whole number from 1 to {units:,}. Correct it."
        )
    if (rows := found["n"][0].as_py()) != entries:
        raise InputError(
            f"{file}, line {number}: it promises {entries:,} entries, but {rows:,} follow. Copy "
            "the file again, or if it is a plain edge list, set `format: text`."
        )
    table.units, table.notes = numbered(units), ["Matrix Market"]
    return table


def _first_content(lines: list[str]) -> tuple[int, str]:
    content = (
        (at, s)
        for at, s in enumerate(lines, 1)
        if s.strip() and not s.lstrip().startswith(("%", "#"))
    )
    return next(content, (1, ""))


FORMAT = FileFormat(
    open_matrix_market,
    [".mtx"],
    is_marked=lambda start: start.lstrip(b"\xef\xbb\xbf%").lower().startswith(b"matrixmarket"),
)
