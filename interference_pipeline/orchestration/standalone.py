"""The code location of `interference ui`, which has Dagster to itself."""

import dagster as dg

from interference_pipeline.orchestration.jobs import EXECUTOR
from interference_pipeline.orchestration.location import build_definitions
from interference_pipeline.orchestration.site import Site

# The executor is for runs that start from the lineage, and so belong to none of the jobs.
defs = dg.Definitions.merge(
    build_definitions(Site(instance_is_in_home=True)), dg.Definitions(executor=EXECUTOR)
)
