"""Checks of the design, the data and the serving. Data goes in, and a `Check` comes out."""
