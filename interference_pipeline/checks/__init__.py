"""Is the design sound, the data whole and the serving faithful? Data in, `Check` out."""
