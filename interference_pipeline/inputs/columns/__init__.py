"""A column to ids, numbers or days."""
