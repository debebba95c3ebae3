"""The statistics: arrays in, estimates and verdicts out. Start at `analysis.analyze_metric`."""
