"""What differs between databases: signing in, running a statement, loading rows, seeing a change.

Each module has the `Client` of one kind of database, and imports that database's own library.
"""
