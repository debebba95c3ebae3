"""Columns of text that may pass 2 GB, where Arrow's plain string overflows."""

from collections.abc import Iterable

import pyarrow as pa

TEXT = pa.large_string()
ROWS_PER_CHUNK = 65_536


def text_array(values: Iterable[str | None]) -> pa.Array:
    """The values as an Arrow array of the type TEXT."""
    return pa.array(values, TEXT)


def repeat_text(text: str, rows: int) -> pa.ChunkedArray:
    """A column that has the same text in every row. Its chunks share their memory."""
    chunk = pa.repeat(pa.scalar(text, TEXT), min(rows, ROWS_PER_CHUNK))
    return pa.chunked_array([chunk] * -(-rows // ROWS_PER_CHUNK), TEXT).slice(0, rows)
