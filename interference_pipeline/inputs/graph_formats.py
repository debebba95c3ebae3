"""Graph formats that are not tables, turned into one: source, target and any edge attributes."""

import re
import uuid
import warnings
from pathlib import Path

import igraph
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from interference_pipeline.arrays import offsets
from interference_pipeline.errors import InputError, some
from interference_pipeline.inputs import limits
from interference_pipeline.inputs.decoding import TextFile
from interference_pipeline.inputs.files import read_bytes
from interference_pipeline.inputs.table import Table
from interference_pipeline.inputs.text import open_text
from interference_pipeline.inputs.typed import open_frame
from interference_pipeline.spec import Format, Source


def open_matrix_market(file: Path, source: Source, scratch: Path) -> Table:
    """Read as text: SciPy refuses the many files whose banner is missing or has a single %."""
    head = next(TextFile(file, source.encoding).chunks(), "")
    number, line = _first_content(head.split("\n", 10_000))
    sizes = _whole_numbers(line)
    if len(sizes) != 3 or sizes[0] != sizes[1]:
        raise InputError(
            f"{file}, line {number}: expected the rows, columns and entries of a square coordinate "
            f"matrix, not {line[:80]!r}. If this is a plain edge list, set `format: text`."
        )
    units, _, entries = sizes
    limits.check_claimed_units(str(file), units, file.stat().st_size)
    as_text = {"skip_lines": number, "header": False, "delimiter": "space"}
    table = open_text(file, source.model_copy(update=as_text), scratch, ())
    stray = " or ".join(
        f"not coalesce(try_cast({c} as bigint) between 1 and {units} and try_cast({c} as bigint)::varchar = {c}, false)"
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
            f"{file}, line {number}: it promises {entries:,} entries, but {rows:,} follow. Copy the "
            "file again, or if it is a plain edge list, set `format: text`."
        )
    table.units, table.notes = _numbered(units), ["Matrix Market"]
    return table


def open_metis(file: Path, source: Source, scratch: Path) -> Table:
    """Line i lists unit i's neighbours, so a blank line is a unit with none."""
    text = TextFile(file, source.encoding, limits.METIS_LINE_CHARACTERS).text()
    lines = pc.ascii_trim_whitespace(
        pc.split_pattern(pa.array([text], pa.large_string()), "\n")[0].values[:-1]
    )
    content = np.flatnonzero(~pc.starts_with(lines, "%").to_numpy(zero_copy_only=False))
    content = content[np.maximum.accumulate(pc.binary_length(lines).to_numpy()[content] > 0)]
    head = _whole_numbers(lines[content[0]].as_py()) if len(content) else []

    def refuse(row: int, problem: str) -> InputError:
        line = content[min(row, len(content) - 1)] + 1 if len(content) else 1
        return InputError(
            f"{file}, line {line:,}: {problem}. Mend or recopy this METIS file, or if it is a plain "
            "edge list, set `format: text`."
        )

    if not 2 <= len(head) <= 4:
        raise refuse(0, "expected the numbers of units and edges")
    units, edges, flags, unit_weights = *head, *[0, 1][len(head) - 2 :]
    lead, step = flags // 100 % 10 + flags // 10 % 10 * unit_weights, 1 + flags % 10
    body = lines.take(content[1:])
    if len(body) < units or pc.max(pc.binary_length(body[units:])).as_py():
        raise refuse(0, f"it promises {units:,} units, but {len(body):,} lines follow")
    cells = pc.ascii_split_whitespace(body[:units])
    filled = pc.not_equal(cells.flatten(), "")
    tokens, owner = (
        cells.flatten().filter(filled),
        pc.list_parent_indices(cells).filter(filled).to_numpy(),
    )
    if (bad := pc.index(pc.match_substring_regex(tokens, r"^\d{1,18}$"), False).as_py()) >= 0:
        raise refuse(owner[bad] + 1, f"{tokens[bad].as_py()[:40]!r} is not a whole number")
    values, counts = tokens.cast(pa.int64()).to_numpy(), np.bincount(owner, minlength=units)
    if len(odd := np.flatnonzero((counts > lead) & ((counts - lead) % step != 0))):
        raise refuse(odd[0] + 1, "a neighbour has no weight")
    position = np.arange(len(values)) - offsets(counts)[owner] - lead
    at = np.flatnonzero((position >= 0) & (position % step == 0))
    unit, neighbour = owner[at] + 1, values[at]
    if len(stray := np.flatnonzero((neighbour < 1) | (neighbour > units))):
        raise refuse(unit[stray[0]], f"neighbour {neighbour[stray[0]]} is not from 1 to {units:,}")
    if len(lone := np.flatnonzero(~np.isin(neighbour << 32 | unit, unit << 32 | neighbour))):
        raise refuse(unit[lone[0]], f"neighbour {neighbour[lone[0]]} does not list this unit back")
    if not (unit < neighbour).sum() <= edges <= (once := unit <= neighbour).sum():
        raise refuse(0, f"it promises {edges:,} edges, but lists {(unit < neighbour).sum():,}")
    columns = {"source": unit[once], "target": neighbour[once]}
    columns |= {"weight": values[at + 1][once]} if step == 2 else {}
    table = open_frame(str(file), pa.table(columns), source, scratch)
    table.units, table.notes = _numbered(units), ["METIS"]
    return table


def open_with_igraph(file: Path, kind: Format, source: Source, scratch: Path) -> Table:
    copy = scratch / uuid.uuid4().hex
    if kind == "graphml":
        # XML declares its own encoding.
        copy.write_bytes(b"".join(read_bytes(file)))
    else:
        text = TextFile(file, source.encoding, limits.METIS_LINE_CHARACTERS).text()
        for claim in re.findall(r"(?im)^\s*\*vertices\s+(\d{1,30})", text):
            limits.check_claimed_units(str(file), int(claim), len(text))
        # NetworkX writes accents in GML as character references, which igraph leaves as they are.
        text = (
            re.sub(r"&#(1[6-9]\d|[2-9]\d\d|\d{4,6});", lambda m: chr(int(m[1])), text)
            if kind == "gml"
            else text
        )
        copy.write_text(text, encoding="utf-8")
    try:
        with warnings.catch_warnings(action="ignore"):
            graph = igraph.Graph.Read(str(copy), format=kind)
    except (igraph.InternalError, ValueError, MemoryError) as error:
        reason = re.sub(r"^Error at \S+ ", "", str(error))
        raise InputError(f"{file}: it is not whole {kind} ({reason}). Export it again.") from None
    return open_igraph(str(file), graph, source, scratch, first_number=1, origin=kind)


def open_igraph(
    name: str,
    graph: igraph.Graph,
    source: Source,
    scratch: Path,
    *,
    first_number: int = 0,
    origin: str = "igraph",
) -> Table:
    ids, taken_from = _vertex_ids(name, graph, first_number, origin)
    ends = np.array(graph.get_edgelist(), dtype=np.int64).reshape(-1, 2)
    attributes = {
        key: graph.es[key] for key in graph.es.attributes() if key not in ("source", "target")
    }
    frame = pd.DataFrame(
        {"source": ids.take(ends[:, 0]), "target": ids.take(ends[:, 1])} | attributes
    )
    table = open_frame(name, frame, source, scratch)
    table.units, table.notes = ids, [origin, f"ids are the vertices' {taken_from}"]
    return table


def _vertex_ids(
    name: str, graph: igraph.Graph, first_number: int, origin: str
) -> tuple[pa.Array, str]:
    """A file's own ids, unless they only count the vertices and it has names that tell them apart."""
    known = {
        key: [str(int(v)) if isinstance(v, float) and v.is_integer() else v for v in graph.vs[key]]
        for key in ("name", "label", "id")
        if key in graph.vs.attributes()
    }
    distinct = {
        k: v
        for k, v in known.items()
        if len(set(v) - {"", None}) == len(v) and all(x == x for x in v)
    }
    counting = [
        [f"{mark}{at + start}" for at in range(graph.vcount())]
        for mark, start in (("", 0), ("", 1), ("n", 0))
    ]
    if origin != "igraph" and "id" in distinct and distinct["id"] not in counting:
        distinct = {"id": distinct["id"]}
    if origin == "igraph" and "name" in known and "name" not in distinct:
        names = pd.Series(known["name"])
        faulty = names[names.duplicated() | names.isna() | (names == "")]
        raise InputError(
            f"{name}: vertex names are missing or repeated ({some(faulty)}). Make them distinct."
        )
    for key, values in distinct.items():
        return pa.array([str(value) for value in values], pa.string()), f"{key}s"
    return _numbered(graph.vcount(), first_number), "numbers"


def _numbered(units: int, first: int = 1) -> pa.Array:
    return pa.array(np.arange(first, first + units)).cast(pa.string())


def _first_content(lines: list[str]) -> tuple[int, str]:
    content = (
        (at, s)
        for at, s in enumerate(lines, 1)
        if s.strip() and not s.lstrip().startswith(("%", "#"))
    )
    return next(content, (1, ""))


def _whole_numbers(line: str) -> list[int]:
    cells = line.split()
    return (
        [int(cell) for cell in cells] if all(c.isdecimal() and len(c) < 30 for c in cells) else []
    )
