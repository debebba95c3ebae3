"""Arrow's plain string holds 2 GB, which a column with a row per unit can pass."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest

from interference_pipeline.inference.metric_values import MetricValues
from interference_pipeline.inference.outcomes import Outcomes
from interference_pipeline.inputs.open.graph_formats import sequential_ids
from interference_pipeline.lifecycle.stages import LIFECYCLE
from interference_pipeline.lifecycle.tables import metrics_table
from interference_pipeline.texts import repeat_text
from interference_pipeline.warehouse.files import read_table, write_table

UNITS, NAME = 1_100_000, "m" * 2000


def long_table():
    return metrics_table(
        sequential_ids(UNITS), {NAME: Outcomes(MetricValues(np.arange(UNITS) / 2))}
    )


def test_a_metrics_name_can_fill_more_than_2_gb():
    table = long_table()
    table.validate()
    assert pc.sum(pc.binary_length(table["metric"])).as_py() == UNITS * len(NAME) > 2**31
    assert table.slice(UNITS - 1).select(["unit_id", "metric"]).to_pylist() == [
        {"unit_id": str(UNITS), "metric": NAME}
    ]


@pytest.mark.slow
def test_such_a_table_is_stored_and_read(tmp_path):
    record = write_table(tmp_path / "t.parquet", long_table())
    values = read_table(tmp_path / "t.parquet", record, ["value"])["value"]
    assert np.array_equal(values, np.arange(UNITS) / 2)
    names = pq.read_table(tmp_path / "t.parquet", read_dictionary=["metric"])["metric"]
    assert names[-1].as_py() == NAME


def test_no_stored_table_with_a_row_per_unit_has_narrow_text(analyzed):
    versions = filter(None, (analyzed.store.current(stage.name) for stage in LIFECYCLE))
    tables = [version.read(name) for version in versions for name in version.tables]
    per_unit = [table for table in tables if "unit_id" in table.column_names]
    assert len(per_unit) >= 5 and sequential_ids(3).type == pa.large_string()
    assert all(pa.string() not in table.schema.types for table in per_unit)


@pytest.mark.parametrize("rows", [0, 1, 65_536, 65_537])
def test_a_tables_hash_is_of_its_text_however_that_is_held(tmp_path, rows):
    forms = repeat_text("é,", rows), pa.array(["é,"] * rows, pa.string()), repeat_text("é;", rows)
    wide, narrow, other = (write_table(tmp_path / "t", pa.table({"t": t})).content for t in forms)
    assert wide == narrow and (wide == other) == (rows == 0)
