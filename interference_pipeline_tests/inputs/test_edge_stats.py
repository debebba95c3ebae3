"""A graph's rows are counted in memory by the local engine, and in SQL by `init` and Spark."""

from collections import Counter

import numpy as np
import pandas as pd
import pytest

from interference_pipeline.inputs.days import WindowRequest
from interference_pipeline.inputs.interpret.edge_rows import Kind, open_edge_rows
from interference_pipeline.inputs.reader import temporary_reader
from interference_pipeline.inputs.totals import local_totals
from interference_pipeline.spec import GraphSource


@pytest.mark.parametrize("keep_in_memory", [False, True])
def test_each_kind_of_row_and_each_ids_ends_are_counted(keep_in_memory):
    random, ids = np.random.default_rng(0), [None, "a", "b", "é", "c" * 30]
    rows = pd.DataFrame({end: random.choice(ids, 300) for end in "st"})
    rows["w"] = random.integers(-1, 3, 300)
    rows.loc[300] = "lone", None, 1
    with temporary_reader() as reader:
        source = GraphSource(path="rows", source="s", target="t", weight="w")
        opened = open_edge_rows(
            reader, source, WindowRequest(), rows, keep_in_memory=keep_in_memory
        )
        found = opened.collect_stats(local_totals)
    faults = {
        Kind.EMPTY_ID: rows["s"].isna() | rows["t"].isna(),
        Kind.SELF_LOOP: rows["s"] == rows["t"],
        Kind.BAD_WEIGHT: rows["w"] < 0,
        Kind.NO_WEIGHT: rows["w"] == 0,
    }
    kind = np.select(list(faults.values()), list(faults), Kind.EDGE)
    assert found.rows == Counter(kind) and (found.numbered_rows is not None) == keep_in_memory
    assert found.ids.to_pylist() == ["a", "b", "c" * 30, "lone", "é"]
    for end, counts in (("s", found.edges.as_source), ("t", found.edges.as_target)):
        expected = rows.loc[kind == Kind.EDGE, end].value_counts().to_dict()
        assert dict(zip(found.edges.ids.to_pylist(), counts, strict=True)) == expected
