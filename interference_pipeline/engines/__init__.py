"""Where edge-sized and activity-sized work runs: on this machine or on Spark."""
