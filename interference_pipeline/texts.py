"""Columns of text that may pass 2 GB, where Arrow's plain string overflows."""

from collections.abc import Iterable

import pyarrow as pa

TEXT = pa.large_string()
ROWS_PER_CHUNK = 65_536


def texts(values: Iterable[str | None]) -> pa.Array:
    return pa.array(values, TEXT)


def repeated(text: str, rows: int) -> pa.ChunkedArray:
    """Its chunks share their memory."""
    chunk = pa.repeat(pa.scalar(text, TEXT), min(rows, ROWS_PER_CHUNK))
    return pa.chunked_array([chunk] * -(-rows // ROWS_PER_CHUNK), TEXT).slice(0, rows)
