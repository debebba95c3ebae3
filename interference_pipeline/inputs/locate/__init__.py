"""Step 1, locate: from a source's path, URL or connection to the place where its rows are.

`files` gives a `Location`, the files to read; `object_stores` downloads objects and gives a
`Location` too; and `connections` gives an open `Database`. Nothing here knows of rows or columns.
"""
