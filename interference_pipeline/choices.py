"""The values that settings and flags can take. It imports nothing, so that `--help` stays quick."""

from typing import Literal

ClusteringMethod = Literal["best", "reldg"]
Effort = Literal["low", "normal", "high"]
Method = Literal["robust", "paper"]
"""Each value names a module of `inference` that has `unit_arm` and `cluster_arm`."""
Test = Literal["delta", "combined"]
Rule = Literal["p_value", "chebyshev"]
Randomization = Literal["complete", "bernoulli"]
Adjustment = Literal["regression", "difference", "none"]
Trigger = Literal["off", "modelled", "fixed"]
Direction = Literal["undirected", "source_affects_target", "target_affects_source", "estimate"]
OneWay = Literal["source_affects_target", "target_affects_source"]
Aggregate = Literal["daily_mean", "count", "any", "distinct", "active_days"]
Export = Literal[
    "csv", "parquet", "jsonl", "sqlite", "database", "growthbook", "launchdarkly", "flagd"
]
Better = Literal["higher", "lower"]
LaunchTo = Literal["graph", "table"]
Blank = Literal["error", "unmeasured"]
MetricBlank = Literal["zero", "unmeasured"]
Delimiter = Literal["comma", "semicolon", "tab", "pipe", "space"]
Quotes = Literal["double", "backslash", "none"]
Format = Literal[
    "text",
    "parquet",
    "jsonl",
    "xlsx",
    "duckdb",
    "mtx",
    "metis",
    "graphml",
    "gml",
    "pajek",
    "gexf",
    "adjlist",
    "networkx",
]
"""Each value names a module of `inputs.formats` that has a `FORMAT`."""
