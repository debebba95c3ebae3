"""Users' files to typed tables: the only place that guesses or validates a format."""
