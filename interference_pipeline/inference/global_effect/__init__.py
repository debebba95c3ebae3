"""The effect of treating everyone, without assuming one shape for the spillover."""
