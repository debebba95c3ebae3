"""Made-up graphs and outcomes, and the power of a design."""
