"""One result, rendered for the terminal, Dagster, notebooks and HTML."""
