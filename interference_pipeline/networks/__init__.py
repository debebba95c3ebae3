"""The social graph as arrays, and what can be measured on it."""
