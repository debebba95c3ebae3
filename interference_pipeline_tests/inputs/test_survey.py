"""A graph's rows are counted in memory by the local engine, and in SQL by `init` and Spark."""

from collections import Counter

import numpy as np
import pandas as pd
import pytest

from interference_pipeline.inputs.days import Period
from interference_pipeline.inputs.reader import reading
from interference_pipeline.inputs.tables import edge_rows
from interference_pipeline.inputs.totals import local_totals
from interference_pipeline.spec import GraphSource


@pytest.mark.parametrize("hold", [False, True])
def test_each_kind_of_row_and_each_ids_ends_are_counted(hold):
    random, ids = np.random.default_rng(0), [None, "a", "b", "é", "c" * 30]
    rows = pd.DataFrame({end: random.choice(ids, 300) for end in "st"})
    rows["w"] = random.integers(-1, 3, 300)
    rows.loc[300] = "lone", None, 1
    with reading() as reader:
        source = GraphSource(path="rows", source="s", target="t", weight="w")
        opened = edge_rows.open_edge_rows(reader, source, Period(), rows, hold=hold)
        found = opened.survey(local_totals)
    faults = {
        edge_rows.EMPTY_ID: rows["s"].isna() | rows["t"].isna(),
        edge_rows.SELF_LOOP: rows["s"] == rows["t"],
        edge_rows.BAD_WEIGHT: rows["w"] < 0,
        edge_rows.NO_WEIGHT: rows["w"] == 0,
    }
    kind = np.select(list(faults.values()), list(faults), edge_rows.EDGE)
    assert found.rows == Counter(kind) and (found.held is not None) == hold
    assert found.ids.to_pylist() == ["a", "b", "c" * 30, "lone", "é"]
    for end, counts in (("s", found.edges.as_source), ("t", found.edges.as_target)):
        expected = rows.loc[kind == edge_rows.EDGE, end].value_counts().to_dict()
        assert dict(zip(found.edges.ids.to_pylist(), counts, strict=True)) == expected
