"""Bytes to a `Table`. Each name in `choices.Format` has a module here, with its `FORMAT`."""
