"""What a table means: edges, activity, exposures, a finished experiment or a list."""
