"""Step 2, open: from located files, a database or data in memory to a `Table` that DuckDB can scan.

`formats` is the way in for files and frames, and `databases` for a database. `text` reads delimited
text, with `decoding`, `layout` and `quoting`. Most other formats are converted to text or Parquet.

To add a format, write a function under a `@FileFormat(...)` in `table_formats` or `graph_formats`,
and list its name in `choices.Format`.
"""
