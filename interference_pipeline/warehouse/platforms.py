"""The assignment as feature-flag platforms take it, and where that stops working."""

import json
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from interference_pipeline.arrays import offsets
from interference_pipeline.errors import count, some
from interference_pipeline.warehouse.durable import replacing, write_text
from interference_pipeline.warehouse.exports import UnsafeIds, refuse_formulas

# The platforms' lists have no quoting, and their loaders trim each line.
NOT_FOR_A_LIST = r'[,"\r\n]|^[\s\pZ\x{feff}]|[\s\pZ\x{feff}]$'

GROWTHBOOK_BYTES = 2**20
LAUNCHDARKLY_BYTES, LAUNCHDARKLY_IDS = 40_000_000, 1_000_000
FLAGD_BYTES = 4_000_000

LARGEST_PLAIN_SEGMENT = 15_000
QUICK_TO_SCAN = {"flagd": 10_000, "growthbook": 100_000}
"""These look through the ids at every evaluation, which takes milliseconds from so many on."""
BY_ATTRIBUTE = (
    "Look the variant up with --format sqlite or database, and pass it as a user attribute."
)


def cautions(rows: pa.Table, platform: str) -> list[str]:
    """How the platform could serve this assignment wrongly or slowly, with no error."""
    served, found = rows.filter(pc.is_valid(rows["variant"])), []
    largest = max(pc.value_counts(served["variant"]).field("counts").to_pylist())
    if platform == "launchdarkly" and largest > LARGEST_PLAIN_SEGMENT:
        found.append(
            f"A variant has {largest:,} ids, and to LaunchDarkly over {LARGEST_PLAIN_SEGMENT:,} "
            "are a big segment. Unless its SDKs have a big-segment store, they serve everyone the "
            f"default. {BY_ATTRIBUTE}"
        )
    if len(served) > QUICK_TO_SCAN.get(platform, len(served)):
        found.append(
            f"Every evaluation looks through these {len(served):,} ids, which takes milliseconds, "
            f"and longer the more there are. {BY_ATTRIBUTE}"
        )
    ids = served["unit_id"]
    if len(numbers := ids.filter(pc.match_substring_regex(ids, r"^-?(0|[1-9]\d*)$"))):
        first = numbers[0].as_py()
        found.append(
            f'These ids are text. Your code must pass the key as "{first}": the integer {first} '
            "matches nobody, and gets the default."
        )
    return found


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


def write_id_lists(rows: pa.Table, folder: Path, platform: str, allow_formulas: bool) -> list[Path]:
    listed = rows.filter(pc.is_valid(rows["variant"]))["unit_id"]
    if len(unfit := listed.filter(pc.match_substring_regex(listed, NOT_FOR_A_LIST))):
        raise UnsafeIds(
            f"{folder} was not written: such a list cannot carry {count(len(unfit), 'id')} "
            f"({some(unfit)}) with a comma, a quote, a line break or outer spaces. Export with "
            "--format parquet or jsonl, and serve the variant as a user attribute."
        )
    if not allow_formulas:
        refuse_formulas(listed, folder)
    names = []
    with replacing(folder) as partial:
        partial.mkdir()
        for variant, ids in _by_variant(rows).items():
            for number, part in enumerate(_split(ids, platform), 1):
                names.append(f"{variant}-{number:03}.csv")
                (partial / names[-1]).write_bytes("\n".join([*ids[part], ""]).encode())
    return [folder / name for name in names]


def _split(ids: list[str], platform: str) -> Iterator[slice]:
    """Never an empty part: to GrowthBook, an empty list can match everyone."""
    if platform == "growthbook":
        # A saved group is limited by its size as a JSON array: each id quoted, with a comma.
        sizes = [len(json.dumps(unit, ensure_ascii=False).encode()) + 1 for unit in ids]
        most_bytes, most_ids = GROWTHBOOK_BYTES - 1, len(ids)
    else:
        sizes = [len(unit.encode()) + 1 for unit in ids]
        most_bytes, most_ids = LAUNCHDARKLY_BYTES, LAUNCHDARKLY_IDS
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
