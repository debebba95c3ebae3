"""Immutable versions, the launch record and the DuckDB catalog."""
