"""The global treatment effect (the launch effect), averaged over many shapes of spillover."""
