"""Users' data on its way in. This is the only package that guesses, or validates a format.

A source goes through four steps, each a sub-package that imports only the steps before it:

1. `locate` finds where the rows are, and gives a `Location` or a `Database`.
2. `open` makes those rows a `Table`, which DuckDB can scan.
3. `type` gives SQL that reads a column as ids, numbers or days, and applies `nulls` and `where`.
4. `interpret` says what the table means: a graph, activity, an exposure log or an experiment.

`Reader.open`, in `reader`, takes a source through the first three steps. A function of `interpret`
calls it once for each source, and works on the table that comes back. To read less, `aggregate`
has a database sum up its own rows, `partitions` skips files, and `needed_days` chooses the days for
both.

The other modules serve every step: `table` and `sql` run queries, `totals` and `cache` spare
reading unchanged files again, `days` has windows of days, and `limits` has the limits on size and
time. `experiment_file` reads and writes the settings, and `first_settings` proposes them.
"""
