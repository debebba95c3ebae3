"""Dagster's view of the lifecycle: assets, checks, jobs, schedule and sensor."""
