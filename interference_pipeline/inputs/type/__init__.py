"""Step 3, type: from a table's column to SQL for its `ids`, `numbers` or `dates`.

A value that is not surely of the type becomes NULL, and is reported with its line. `filters`
applies a source's `nulls` and `where`, and `profile` describes columns for the code that must
choose among them.
"""
