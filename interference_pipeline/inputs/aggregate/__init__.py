"""Having a database aggregate its own rows, so that what it sends does not grow with the events.

The rules for reading values exist once, as the DuckDB SQL of `type` and `interpret`, and are not
written again for each database. Instead the database first sorts its rows into classes that those
rules cannot tell apart, and sends a real row of each with the class's size (`summary`). The rules
run on that small table, and give the same counts and errors as they would on all the rows. The
classes that pass a test then say which rows the database is to add up (`classes`, `times`).
"""
