"""Strata and the two-level random assignment."""
