"""A pandas frame as an Arrow table."""

import pandas as pd
import pyarrow as pa


def as_arrow(frame: pd.DataFrame) -> pa.Table:
    """A named index counts as a column."""
    named = [level for level in frame.index.names if level and level not in frame.columns]
    frame = frame.reset_index(named) if named else frame
    columns = [_arrow_column(frame.iloc[:, at]) for at in range(frame.shape[1])]
    return pa.table(columns, names=[str(column) for column in frame.columns])


def _arrow_column(column: pd.Series) -> pa.Array:
    try:
        return pa.array(column, from_pandas=True)
    except (pa.ArrowInvalid, pa.ArrowTypeError, pa.ArrowNotImplementedError, OverflowError):
        # Mixed types, or integers beyond 64 bits, stay as they print.
        return pa.array(column.astype("string"))
