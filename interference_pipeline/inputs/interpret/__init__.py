"""Step 4, interpret: from a typed table to what it means, checked and ready for the analysis.

A graph is read by `edges`, which rests on `edge_rows` and `edge_columns`; `interactions` reads a
log's other days. The other kinds of table are in `activity`, `exposure_log`, `experiment_table` and
`unit_tables`. `proposal` guesses the settings that `init` writes.
"""
