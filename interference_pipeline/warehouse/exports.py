"""Tables with a row per unit, for other programs. An id is written as it is or not at all."""

import json
from collections.abc import Callable, Iterator
from pathlib import Path

import duckdb
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from interference_pipeline.arrays import offsets
from interference_pipeline.errors import InputError, count, some
from interference_pipeline.inputs.sql import connect, literal
from interference_pipeline.warehouse.durable import replacing, write_text

FORMULA = r"^\s*[-=+@]|^[\t\r]"
NEGATIVE_NUMBER = r"^-\d+(\.\d+)?$"
# The platforms' lists have no quoting, and their loaders trim each line.
NOT_FOR_A_LIST = r'[,"\r\n]|^[\s\pZ\x{feff}]|[\s\pZ\x{feff}]$'

GROWTHBOOK_BYTES = 2**20
LAUNCHDARKLY_BYTES, LAUNCHDARKLY_IDS = 40_000_000, 1_000_000
FLAGD_BYTES = 4_000_000


class UnsafeIds(InputError):
    """Some ids cannot go into this format."""


def write_parquet(rows: pa.Table, file: Path) -> None:
    with replacing(file) as partial:
        pq.write_table(rows, partial)


def write_csv(rows: pa.Table, file: Path, *, allow_formulas: bool) -> None:
    if not allow_formulas:
        _refuse_formulas(rows["unit_id"], file)
    _copy(rows, file, "format csv, header")


def write_json_lines(rows: pa.Table, file: Path) -> None:
    _copy(rows, file, "format json")


def write_growthbook(rows: pa.Table, folder: Path, *, allow_formulas: bool) -> list[Path]:
    """A saved group is limited by its size as a JSON array: each id quoted, with a comma."""

    def parts(ids: list[str]) -> Iterator[slice]:
        sizes = [len(json.dumps(unit, ensure_ascii=False).encode()) + 1 for unit in ids]
        return _split(sizes, GROWTHBOOK_BYTES - 1, len(ids))

    return _write_lists(rows, folder, parts, allow_formulas)


def write_launchdarkly(rows: pa.Table, folder: Path, *, allow_formulas: bool) -> list[Path]:
    def parts(ids: list[str]) -> Iterator[slice]:
        return _split(
            [len(unit.encode()) + 1 for unit in ids], LAUNCHDARKLY_BYTES, LAUNCHDARKLY_IDS
        )

    return _write_lists(rows, folder, parts, allow_formulas)


def write_flagd(rows: pa.Table, file: Path, key: str) -> list[str]:
    """One string flag on the targeting key. Gives a warning if it is too large for gRPC."""
    branches: list[object] = []
    for variant, ids in _by_variant(rows).items():
        # Always an array: `in` on a string would be a substring test.
        branches += [{"in": [{"var": "targetingKey"}, ids]}, variant]
    flag = {
        "state": "ENABLED",
        "variants": {name: name for name in ("treatment", "control", "outside")},
        "defaultVariant": "outside",
        "targeting": {"if": [*branches, "outside"]},
    }
    write_text(file, json.dumps({"flags": {key: flag}}, ensure_ascii=False, separators=(",", ":")))
    if (size := file.stat().st_size) <= FLAGD_BYTES:
        return []
    return [
        f"{file} has {size:,} bytes, and flagd syncs at most 4 MB over gRPC by default. Load it "
        "as a file, or serve the assignment table as a user attribute."
    ]


def _copy(rows: pa.Table, file: Path, options: str) -> None:
    with replacing(file) as partial, connect() as connection:
        connection.register("content", rows)
        try:
            connection.execute(f"copy content to {literal(partial)} ({options})")
        except duckdb.IOException as error:
            raise OSError(str(error)) from error


def _write_lists(
    rows: pa.Table,
    folder: Path,
    parts: Callable[[list[str]], Iterator[slice]],
    allow_formulas: bool,
) -> list[Path]:
    listed = rows.filter(pc.is_valid(rows["variant"]))["unit_id"]
    if len(unfit := listed.filter(pc.match_substring_regex(listed, NOT_FOR_A_LIST))):
        raise UnsafeIds(
            f"{folder} was not written: such a list cannot carry {count(len(unfit), 'id')} "
            f"({some(unfit)}) with a comma, a quote, a line break or outer spaces. Export with "
            "--format parquet or jsonl, and serve the variant as a user attribute."
        )
    if not allow_formulas:
        _refuse_formulas(listed, folder)
    names = []
    with replacing(folder) as partial:
        partial.mkdir()
        for variant, ids in _by_variant(rows).items():
            for number, part in enumerate(parts(ids), 1):
                names.append(f"{variant}-{number:03}.csv")
                (partial / names[-1]).write_bytes("\n".join([*ids[part], ""]).encode())
    return [folder / name for name in names]


def _split(sizes: list[int], most_bytes: int, most_ids: int) -> Iterator[slice]:
    """Never an empty part: to GrowthBook, an empty list can match everyone."""
    ends, first = offsets(np.array(sizes)), 0
    while first < len(sizes):
        fitting = int(np.searchsorted(ends, ends[first] + most_bytes, side="right")) - 1
        last = max(first + 1, min(fitting, first + most_ids))
        yield slice(first, last)
        first = last


def _by_variant(rows: pa.Table) -> dict[str, list[str]]:
    return {
        v: rows["unit_id"].filter(pc.equal(rows["variant"], v)).to_pylist()
        for v in ("treatment", "control")
    }


def _refuse_formulas(ids: pa.ChunkedArray, target: Path) -> None:
    suspect = ids.filter(pc.match_substring_regex(ids, FORMULA))
    if len(risky := suspect.filter(pc.invert(pc.match_substring_regex(suspect, NEGATIVE_NUMBER)))):
        raise UnsafeIds(
            f"{target} was not written: a spreadsheet would run {count(len(risky), 'id')} "
            f"({some(risky)}) as a formula. Use Parquet, or if no spreadsheet will open the file, "
            "pass --allow-formulas to write the ids unchanged."
        )
