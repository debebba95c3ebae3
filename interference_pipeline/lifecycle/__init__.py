"""One function per asset: stored inputs in, a stored version out."""
