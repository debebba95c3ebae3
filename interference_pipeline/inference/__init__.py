"""Estimates, standard errors and verdicts."""
