"""A code location for a Dagster deployment of one's own, on the home INTERFERENCE_HOME."""

from interference_pipeline.orchestration.location import build_definitions
from interference_pipeline.orchestration.site import Site

defs = build_definitions(Site())
