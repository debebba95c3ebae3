"""Several files as one table."""

from interference_pipeline.errors import InputError, count, some
from interference_pipeline.inputs.table import Part, Table, plain_name


def joined(name: str, tables: list[Table]) -> Table:
    """Columns are matched by name, as their order may differ."""
    first, parts = tables[0], list(tables[0].parts)
    names = [plain_name(column) for column in first.names]
    for table in tables[1:]:
        own = [plain_name(column) for column in table.names]
        if own != names and (set(own) != set(names) or len(set(own)) != len(own)):
            raise InputError(
                f"{table.name}: its columns are {some(table.names)}, but those of {first.name} "
                f"are {some(first.names)}. Give the files the same columns, or narrow the path."
            )
        order = range(len(names)) if own == names else [own.index(column) for column in names]
        columns = ", ".join(f"c{theirs} as c{ours}" for ours, theirs in enumerate(order))
        part = table.parts[0]
        parts.append(
            Part(part.name, f"select {columns} from ({part.scan})", part.place, part.find_fault)
        )
    first.notes = [count(len(parts), "file"), *dict.fromkeys(n for t in tables for n in t.notes)]
    first.name, first.parts, first.scan = name, parts, _union([part.scan for part in parts])
    return first


def _union(scans: list[str]) -> str:
    """Nested by halves, since a flat union of a thousand files is too deep for DuckDB's parser."""
    half = len(scans) // 2
    return f"({_union(scans[:half])}) union all ({_union(scans[half:])})" if half else scans[0]
