"""The METIS graph format: line i lists unit i's neighbours, so a blank line is a unit with none."""

from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from interference_pipeline.arrays import Ints, offsets
from interference_pipeline.errors import InputError
from interference_pipeline.inputs import limits
from interference_pipeline.inputs.columns.ids import numbered
from interference_pipeline.inputs.columns.numbers import whole_numbers
from interference_pipeline.inputs.formats.base import FileFormat, Request
from interference_pipeline.inputs.formats.decoding import TextFile
from interference_pipeline.inputs.formats.parquet import open_arrow
from interference_pipeline.inputs.table import Table
from interference_pipeline.texts import text_array


def open_metis(file: Path, request: Request) -> Table:
    lines = _Lines(file, request.source.encoding)
    if not 2 <= len(head := lines.head()) <= 4:
        raise lines.refusal(0, "expected the numbers of units and edges")
    units, edges = head[:2]
    flags = head[2] if len(head) > 2 else 0
    unit_weights = head[3] if len(head) > 3 else 1
    # The flags' three digits say whether a line has a size, unit weights and edge weights.
    lead, step = flags // 100 % 10 + flags // 10 % 10 * unit_weights, 1 + flags % 10
    values, owner = lines.numbers(units)
    counts = np.bincount(owner, minlength=units)
    if len(odd := np.flatnonzero((counts > lead) & ((counts - lead) % step != 0))):
        raise lines.refusal(odd[0] + 1, "a neighbour has no weight")
    position = np.arange(len(values)) - offsets(counts)[owner] - lead
    at = np.flatnonzero((position >= 0) & (position % step == 0))
    unit, neighbour = owner[at] + 1, values[at]
    _require_promised(lines, unit, neighbour, units, edges)
    once = unit <= neighbour
    columns = {"source": unit[once], "target": neighbour[once]}
    columns |= {"weight": values[at + 1][once]} if step == 2 else {}
    table = open_arrow(str(file), pa.table(columns), request.source, request.scratch)
    table.units, table.notes = numbered(units), ["METIS"]
    return table


class _Lines:
    """Row 0 is the header and row i is unit i's list. Comments are not rows."""

    def __init__(self, file: Path, encoding: str | None) -> None:
        text = TextFile(file, encoding, limits.METIS_LINE_CHARACTERS).text()
        lines = pc.split_pattern(text_array([text]), "\n")[0].values[:-1]
        lines = pc.ascii_trim_whitespace(lines)
        kept = np.flatnonzero(~pc.starts_with(lines, "%").to_numpy(zero_copy_only=False))
        kept = kept[np.maximum.accumulate(pc.binary_length(lines).to_numpy()[kept] > 0)]
        self._file, self._places, self._rows = file, kept + 1, lines.take(kept)

    def head(self) -> list[int]:
        return whole_numbers(self._rows[0].as_py()) if len(self._rows) else []

    def numbers(self, units: int) -> tuple[Ints, Ints]:
        """Every number in the lists, and the list that it is in, from 0."""
        body = self._rows[1:]
        if len(body) < units or pc.max(pc.binary_length(body[units:])).as_py():
            raise self.refusal(0, f"it promises {units:,} units, but {len(body):,} lines follow")
        cells = pc.ascii_split_whitespace(body.take(np.arange(units)))
        filled = pc.not_equal(cells.flatten(), "")
        tokens = cells.flatten().filter(filled)
        owner = pc.list_parent_indices(cells).filter(filled).to_numpy()
        if (bad := pc.index(pc.match_substring_regex(tokens, r"^\d{1,18}$"), False).as_py()) >= 0:
            token = tokens[bad].as_py()[:40]
            raise self.refusal(owner[bad] + 1, f"{token!r} is not a whole number")
        return tokens.cast(pa.int64()).to_numpy(), owner

    def refusal(self, row: int, problem: str) -> InputError:
        line = self._places[row] if len(self._places) else 1
        return InputError(
            f"{self._file}, line {line:,}: {problem}. Mend or recopy this METIS file, or if it is "
            "a plain edge list, set `format: text`."
        )


def _require_promised(lines: _Lines, unit: Ints, neighbour: Ints, units: int, edges: int) -> None:
    for faulty, problem in (
        ((neighbour < 1) | (neighbour > units), f"is not from 1 to {units:,}"),
        (~np.isin(neighbour << 32 | unit, unit << 32 | neighbour), "does not list this unit back"),
    ):
        if faulty.any():
            at = faulty.argmax()
            raise lines.refusal(unit[at], f"neighbour {neighbour[at]} {problem}")
    if not (listed := (unit < neighbour).sum()) <= edges <= (unit <= neighbour).sum():
        raise lines.refusal(0, f"it promises {edges:,} edges, but lists {listed:,}")


FORMAT = FileFormat(open_metis, [".graph", ".metis"])
