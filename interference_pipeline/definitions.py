"""The code location that workspace.yaml and `interference ui` load."""

import os

from interference_pipeline.orchestration.location import build_definitions

defs = build_definitions(cron=os.environ.get("INTERFERENCE_SCHEDULE"))
